// The back end stores each write together with a change to announce, and keeps that until Redis has confirmed it. So
// open pages hear of a write even if Redis was away, or the server that took it has died. With PostgreSQL, use
// `createOutbox` from graphql-redis-pubsub/postgres.
import 'server-only';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Change, deleteChange, fetchOverdueChanges } from './backend';
import { getProductCache, getPubSub } from './redis';

const report = (error: Error) => console.error(`Announcing will be tried again: ${error.message}`);

/** Never rejects, because the write has succeeded, and a change that fails here stays in the outbox. */
export async function announce(changes: Change[]) {
  try {
    for (const { id, path } of changes) {
      // The order matters: a page that hears of the change must not find the old price in the cache.
      await getProductCache().invalidate(`catalog/${path}`);
      // With its id, a change is delivered once, however many servers send it.
      await getPubSub().publish('catalog.changed', { path }, { id });
      await deleteChange(id);
    }
  } catch (error) {
    report(error as Error);
  }
}

/** Announces what any server has left behind, for as long as this process runs. */
export async function relayOverdueChanges() {
  for (;;) {
    await sleep(1000, undefined, { ref: false });
    await fetchOverdueChanges().then(announce, report);
  }
}
