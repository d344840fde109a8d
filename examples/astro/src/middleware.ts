import { remember } from '@epic-web/remember';
import { defineMiddleware } from 'astro:middleware';
import { relayOverdueChanges } from './lib/outbox';

/** Starts the relay with the server's first request. Until then the server has no open page to tell. */
export const onRequest = defineMiddleware((_, next) => {
  void remember('relay', relayOverdueChanges);
  return next();
});
