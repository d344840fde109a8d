import { withoutContext } from '../../util/async-context';
import { noop } from '../../util/promises';
import { now } from '../../util/timers';
import { type CacheClient, REPEAT_WRITES_MS } from './cache-client';

/**
 * The least time between reconnects. A host name may resolve to a replica for a while, and each reconnect disturbs
 * the client's other users.
 */
const RECONNECT_PAUSE_MS = 1000;
const MAX_RECENT_WRITES = 10_000;
const KEYS_PER_DEL = 500;

/** Keeps a client on its primary, and its recent writes in force there. All caches of a client share one. */
export class PrimaryTracker {
  /** When each key was last invalidated or set, oldest first. It is kept only for a client that uses Sentinel. */
  private readonly recentWrites: Map<string, number> | undefined;
  private lastReconnect = -Infinity;

  constructor(readonly client: CacheClient) {
    if (client.followFailovers(() => this.repeatWrites())) this.recentWrites = new Map();
  }

  /** Call before a key is invalidated or set. If a failover follows soon, it is deleted on the new primary too. */
  noteWrite(name: string): void {
    const { recentWrites } = this;
    if (!recentWrites) return;
    recentWrites.delete(name);
    recentWrites.set(name, now());
    if (recentWrites.size > MAX_RECENT_WRITES) recentWrites.delete(recentWrites.keys().next().value!);
  }

  /** Call when the server has turned out to be a replica. The client then looks up its primary again. */
  leaveReplica(): void {
    if (now() - this.lastReconnect < RECONNECT_PAUSE_MS) return;
    this.lastReconnect = now();
    withoutContext(() => this.client.leaveReplica());
  }

  /**
   * Deletes the recently written keys on the new primary. Other servers may have reached it first, and stored there
   * the values that those writes were meant to drop.
   */
  private repeatWrites(): void {
    const since = now() - REPEAT_WRITES_MS;
    const names = [...this.recentWrites!].filter(([, time]) => time > since).map(([name]) => name);
    for (let at = 0; at < names.length; at += KEYS_PER_DEL) {
      this.client.del(names.slice(at, at + KEYS_PER_DEL)).catch(noop);
    }
  }
}
