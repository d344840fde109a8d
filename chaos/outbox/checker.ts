import type { Note } from '../episodes';
import { type Episode, overlaps } from '../history';
import type { Member } from './clients';
import type { Transaction } from './writers';

/** When the member's removal was first known to have committed, or `Infinity`. */
export function removedBy({ name }: Member, transactions: Transaction[]): number {
  const removals = transactions.filter(({ removes }) => removes === name);
  return Math.min(...removals.map(({ committedBy }) => committedBy ?? Infinity));
}

/** The committed events of its project that a member hasn't got. */
export function missedBy({ name, project, changes }: Member, transactions: Transaction[]): Note[] {
  const counts = new Map<number, number>();
  for (const { transaction } of changes) counts.set(transaction, (counts.get(transaction) ?? 0) + 1);
  return transactions
    .filter((it) => it.project === project && it.committedBy && (counts.get(it.id) ?? 0) < it.events)
    .map(({ id, begunAt }) => ({ text: `${name} lacks an event of transaction ${id}`, at: begunAt }));
}

/** The events that a member should not have got, or not in that place. */
export function wrongEvents(member: Member, transactions: Transaction[]): Note[] {
  const removedAt = removedBy(member, transactions);
  const seen = new Set<string>();
  const lastIndexes = new Map<number, number>();
  const lastVersions = new Map<number, number>();
  let latestBegin = -Infinity;

  function objection({ id, project, update, commitSentAt, committedBy }: Transaction, index: number) {
    if (committedBy === undefined) return 'which never committed';
    if (project !== member.project) return 'which is of another project';
    if (seen.has(`${id}/${index}`)) return 'twice';
    if (commitSentAt! > removedAt) return 'which was committed after the removal';
    if (index < (lastIndexes.get(id) ?? 0)) return 'after a later event of that transaction';
    if (committedBy < latestBegin) return 'after an event of a transaction that began once it was over';
    if (update && update.version < (lastVersions.get(update.issue) ?? 0))
      return 'after an event of a later version of its issue';
    return undefined;
  }

  return member.changes.flatMap(({ transaction: id, index, at }) => {
    const transaction = transactions[id]!;
    const text = objection(transaction, index);
    seen.add(`${id}/${index}`);
    if (text) return { text: `${member.name} got event ${index} of transaction ${id}, ${text}`, at };
    lastIndexes.set(id, index);
    if (transaction.update) lastVersions.set(transaction.update.issue, transaction.update.version);
    latestBegin = Math.max(latestBegin, transaction.begunAt);
    return [];
  });
}

/** Whether Redis refused a new subscription in a state in which it may. */
export const isRefusal = ({ text, at }: Note, episodes: Episode[]): boolean =>
  text.includes('SUBSCRIBE_REFUSED') &&
  overlaps(
    episodes.filter(({ refuses }) => refuses),
    at,
    at,
  );

/** The end of a member's subscription, unless a removal or a refusal explains it. */
export function wrongEnd(member: Member, transactions: Transaction[], episodes: Episode[]): Note[] {
  const { name, end, isReady } = member;
  if (!end || (!isReady && isRefusal(end, episodes))) return [];
  const isRemoved = transactions.some(
    (it) => it.removes === name && it.committedBy && it.commitSentAt! < end.at,
  );
  return isRemoved && end.text.includes('REVOKED')
    ? []
    : [{ text: `${name} ended with ${end.text}`, at: end.at }];
}
