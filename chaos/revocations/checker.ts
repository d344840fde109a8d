import type { Note } from '../episodes';
import { type Episode, overlaps } from '../history';
import { HEARTBEAT_MS } from '../workload';
import type { Plan } from './workload';

/** How long after a burst an engine may still be finding out that Redis has lost the revocations. */
const DISCOVERY_MS = 4 * HEARTBEAT_MS;

/** All that is known of one guarded subscription. */
export interface Subscription extends Plan {
  server: number;
  checks: number;
  /** When each event that it got was published. */
  events: number[];
  newestEvent: number;
  readyAt?: number;
  /** When the database took its access away, which is before `revoke` was called. */
  removedAt?: number;
  /** When `revoke` was first called, and when it resolved. */
  revocation?: { calledAt: number; at: number };
  end?: { code: string; at: number };
}

/** What became of the subscriptions of one run. */
export interface Verdict {
  counts: Record<string, number>;
  violations: Note[];
}

/**
 * Whether its revocation must stop it. With a check, that holds however the two raced. Without one, it holds only if
 * the subscription was admitted before the call, because a revocation is no ban.
 */
export function isCovered({ revocation, checkMs, readyAt = Infinity }: Subscription): boolean {
  return revocation !== undefined && (checkMs !== undefined || readyAt < revocation.calledAt);
}

/** Holds a run to the promise. `isOrdered` says that revocations and events share a connection, as on one primary. */
export function judge(subscriptions: Subscription[], episodes: Episode[], isOrdered: boolean): Verdict {
  const lossy = episodes.filter((episode) => episode.lossy);
  const erasing = episodes.filter(({ lossy: isLossy, name }) => isLossy || name.includes('FLUSHALL'));
  const twoPrimaries = episodes.filter((episode) => episode.twoPrimaries);
  const refusing = episodes.filter((episode) => episode.refuses);
  const violations: Note[] = [];
  const counts = {
    Subscriptions: subscriptions.length,
    Covered: 0,
    Delivered: 0,
    'Repeated checks': 0,
    'Ended by a loss': 0,
    'Revocation lost': 0,
    'Late in a failover': 0,
    'Late on Cluster': 0,
    'Latest, ms': 0,
  };

  for (const subscription of subscriptions) {
    const { id, style, topic, server, checkMs, events, removedAt = Infinity, revocation, end } = subscription;
    const hasCheck = checkMs !== undefined;
    const name = `${id} (${style}, ${topic}, server ${server}, ${hasCheck ? 'check' : 'tags only'})`;
    const violate = (text: string, at: number) => violations.push({ text: `${name} ${text}`, at });
    counts.Delivered += events.length;
    counts['Repeated checks'] += Math.max(0, subscription.checks - 1);

    if (end && end.code !== 'left' && (end.code !== 'REVOKED' || end.at < removedAt)) {
      const follows = (causes: Episode[]) => overlaps(causes, end.at - DISCOVERY_MS, end.at);
      if (end.code === 'REVOKED' && !hasCheck && follows(erasing)) counts['Ended by a loss']++;
      else if (end.code !== 'SUBSCRIBE_REFUSED' || events.length > 0 || !follows(refusing))
        violate(`ended with ${end.code} for no reason`, end.at);
    }
    if (removedAt < Infinity && !revocation) violate('had a revoke that never resolved', removedAt);
    if (!revocation || !isCovered(subscription)) continue;
    counts.Covered++;

    const late = events.filter((sentAt) => sentAt > revocation.at);
    if (late.length === 0 && end) continue;
    // Only a check can make up for a revocation that a failover has dropped.
    if (!hasCheck && overlaps(lossy, revocation.calledAt, revocation.at + HEARTBEAT_MS)) {
      counts['Revocation lost']++;
      continue;
    }
    if (!end) violate('never ended', revocation.at);
    if (late.length === 0) continue;
    const lateness = Math.round(Math.max(...late) - revocation.at);
    counts['Latest, ms'] = Math.max(counts['Latest, ms'], lateness);
    if (late.every((sentAt) => overlaps(twoPrimaries, sentAt, sentAt))) counts['Late in a failover']++;
    else if (!isOrdered) counts['Late on Cluster']++;
    else violate(`got ${late.length} events from up to ${lateness} ms after revoke resolved`, revocation.at);
  }
  if (counts.Covered === 0 || counts.Delivered === 0) violations.push({ text: 'nothing was tested', at: 0 });
  return { counts, violations };
}
