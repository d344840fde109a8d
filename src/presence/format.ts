// The names and the text that presence uses in Redis. src/FORMATS.md specifies them. Rooms, ids and data are JSON,
// which holds neither of the separators, a tab and a line feed.
import { INTERNAL_TOPIC_PREFIX, RESERVED_PREFIX } from '../core/reserved-names';
import type { ScriptRunner } from '../core/script-runner';
import type { MemberEntry, RoomUpdate } from './store';

const FORMAT_VERSION = '1';

/** Where one application's presence is in Redis. */
export interface Names {
  readonly key: string;
  /** A room's topic is this, followed by the room as JSON. */
  readonly topicPrefix: string;
}

/** Gives the names. With sharded channels they are all in one Cluster slot, because one script uses them together. */
export function namesFor({ prefix, sharded, keyPrefix, db }: ScriptRunner): Names {
  const key = `${keyPrefix}${prefix}${RESERVED_PREFIX}{presence}:${FORMAT_VERSION}`;
  // Channels are shared by all databases and key prefixes, each of which has rooms of its own.
  const topicPrefix = `${INTERNAL_TOPIC_PREFIX}presence:{presence}:${db}:${keyPrefix.toWellFormed()}:`;
  if (!sharded) return { key, topicPrefix };
  // Braces in a prefix come before our hash tag, and so decide the slot.
  const tag = hashTagOf(prefix + topicPrefix);
  if (tag === '{}')
    throw new TypeError('With sharded, presence needs a prefix whose first braces are not empty');
  return { key: hashTagOf(key) === tag ? key : tag + key, topicPrefix };
}

function hashTagOf(name: string): string {
  return /\{[^}]*\}/.exec(name)![0];
}

/** Reads an entry. Throws if something else has written it. */
export function parseEntry(line: string): MemberEntry {
  const match = /^("[^\t]*")\t(\w+)\t(\d+)\t(\d+)\t(.*)$/s.exec(line);
  if (!match) throw new Error('An entry is malformed');
  const data = match[5]!;
  // It is parsed here only as a check, so that no later use can throw.
  if (data !== '') JSON.parse(data);
  const id = JSON.parse(match[1]!) as string;
  return { id, session: match[2]!, serial: Number(match[3]), joinedAt: Number(match[4]), data };
}

/** Reads a message of a room's channel. It gives nothing for a message of another format. */
export function parseUpdate(text: string): RoomUpdate | undefined {
  const [header, ...lines] = text.split('\n');
  const match = /^(\d+)\t(\d+)\t(\d+)\t(\d+)$/.exec(header!);
  if (match?.[1] !== FORMAT_VERSION) return undefined;
  const [storeVersion, from, to] = match.slice(2).map(Number) as [number, number, number];
  const update: RoomUpdate = { storeVersion, from, to, stored: [], removed: [] };
  try {
    for (const line of lines) {
      const removal = /^("[^\t]*")\t(\w+)$/.exec(line);
      if (removal) update.removed.push({ id: JSON.parse(removal[1]!) as string, session: removal[2]! });
      else update.stored.push(parseEntry(line));
    }
  } catch {
    return undefined;
  }
  return update;
}
