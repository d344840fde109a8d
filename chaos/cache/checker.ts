import type { Entry, Episode, History } from '../history';
import { HEARTBEAT_MS } from '../workload';
import { TTL_MS } from './workload';

/** How far the replica may be behind when it becomes the second primary. */
const REPLICATION_LAG_MS = 250;
/** How long a client may go on using the old primary once there is a new one. */
const FOLLOW_MS = 2 * HEARTBEAT_MS;

type Invalidation = Entry & { type: 'invalidated' };

/** What became of the cache's promise. */
export interface CacheVerdict {
  invalidations: number;
  /** Values that were fetched before their load began. Without any, the check has proved nothing. */
  hits: number;
  /** Old values whose invalidation may have reached only one of two primaries. */
  staleInFailover: number;
  /** When each other old value was served. */
  stale: { key: number; at: number }[];
}

/**
 * Checks that no load which began after an invalidation had resolved gives a value from before it. The one excuse is
 * that of docs/loaders.md: two servers acted as the primary, so only one had the invalidation, and the value is younger than `ttl`.
 */
export function checkCache(writer: History, reader: History, episodes: Episode[]): CacheVerdict {
  const invalidations = writer.of('invalidated');
  const failovers = episodes.filter(({ twoPrimaries }) => twoPrimaries);
  const mayBeLost = ({ startedAt, at }: Invalidation) =>
    failovers.some(
      ({ start, servingAt }) => at >= start - REPLICATION_LAG_MS && startedAt <= servingAt + FOLLOW_MS,
    );
  const verdict: CacheVerdict = {
    invalidations: invalidations.length,
    hits: 0,
    staleInFailover: 0,
    stale: [],
  };
  // By key, when the newest resolved invalidation began, and the newest that can't have been lost.
  const newest: number[] = [];
  const newestKept: number[] = [];
  let next = 0;

  for (const { values, startedAt } of reader.of('loaded').sort((a, b) => a.startedAt - b.startedAt)) {
    for (; next < invalidations.length && invalidations[next]!.at < startedAt; next++) {
      const invalidation = invalidations[next]!;
      const { key } = invalidation;
      newest[key] = Math.max(newest[key] ?? 0, invalidation.startedAt);
      if (!mayBeLost(invalidation)) newestKept[key] = Math.max(newestKept[key] ?? 0, invalidation.startedAt);
    }
    for (const [key, fetchedAt] of values.entries()) {
      if (fetchedAt < startedAt) verdict.hits++;
      if (fetchedAt >= (newest[key] ?? 0)) continue;
      const excused = fetchedAt >= (newestKept[key] ?? 0) && startedAt - fetchedAt <= TTL_MS;
      if (excused) verdict.staleInFailover++;
      else verdict.stale.push({ key, at: startedAt });
    }
  }
  return verdict;
}
