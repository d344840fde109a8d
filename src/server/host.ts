import { DocumentCache } from './document-cache';
import { ByteBudget } from './limits/byte-budget';
import { PendingWork } from './pending-work';
import type { ServerSettings } from './settings';

/** What each client may keep in memory outside `maxRetainedBytes`, so that the limit doesn't cap ordinary clients. */
const ALLOWANCE_BYTES = 32 * 1024;

/** What all the sessions of one server have in common. */
export class Host {
  readonly documents: DocumentCache;
  readonly unsentBudget: ByteBudget;
  readonly memoryBudget: ByteBudget;
  /** The application's hooks, resolvers and `return()` calls that are running, which `drain` and `dispose` wait for. */
  readonly pending = new PendingWork();

  constructor(readonly settings: ServerSettings) {
    this.documents = new DocumentCache(settings.maxTokens);
    this.unsentBudget = new ByteBudget(settings.maxBufferedBytes);
    this.memoryBudget = new ByteBudget(settings.maxRetainedBytes, ALLOWANCE_BYTES);
  }
}

/** Logs an error that no hook is told of. */
export function logInternalError(where: string, error: unknown): void {
  console.error(`graphql-redis-pubsub: internal error ${where}:`, error);
}
