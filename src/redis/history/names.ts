import { RESERVED_PREFIX } from '../../core/reserved-names';
import type { Keyspace } from '../driver';
import { slotOf, SLOTS } from '../pool/slots';
import type { ChannelNaming } from '../pool/pool';

/**
 * The keys and channels of one durable topic. A script may touch only one Cluster slot, so the keys share a slot, and
 * sharded channels are in it too.
 */
export interface HistoryNames {
  /** The stream of messages. */
  log: string;
  /** The hash that holds the newest position, and the number of the last batch that each publisher stored. */
  state: string;
  /** The sorted set of the ids that were published recently. It exists only while there are some. */
  ids: string;
  /** The topic's own channel. */
  channel: string;
  /** The channel that announces each batch. */
  markers: string;
}

/** Returns a function that names a topic's keys and channels within a client's database and key prefix. */
export function createHistoryNamer(
  { prefix, sharded }: ChannelNaming,
  { db, keyPrefix }: Keyspace,
): (topic: string) => HistoryNames {
  return (topic) => {
    const channel = prefix + topic;
    const slot = slotOf(channel);
    const tag = `{${tagFor(slot)}}`;
    // Channels are shared by all databases and key prefixes, each of which has a history of its own.
    const markers = `${prefix}${RESERVED_PREFIX}${tag}:markers:${db}:${keyPrefix}:${topic}`;
    const key = (kind: string): string => `${keyPrefix}${prefix}${RESERVED_PREFIX}${tag}:${kind}:${topic}`;
    const [log, state] = [key('log'), key('state')];
    // Braces in a prefix come before our hash tag and so decide the slot. If that splits the names, the tag goes
    // first.
    const isInWrongSlot = (name: string): boolean => slotOf(name) !== (sharded ? slot : slotOf(log));
    const prefixHasBrace = (keyPrefix + prefix).includes('{');
    const leadingTag = prefixHasBrace && (isInWrongSlot(log) || isInWrongSlot(state)) ? tag : '';
    return {
      log: leadingTag + log,
      state: leadingTag + state,
      ids: leadingTag + key('ids'),
      channel,
      markers: prefixHasBrace && sharded && isInWrongSlot(markers) ? tag + markers : markers,
    };
  };
}

let tags: Uint32Array | undefined;

/**
 * Returns a hash tag for the slot: the smallest number whose digits in base 36 hash to it. The topic's own text can't
 * be the tag, because it may contain `}`.
 */
export function tagFor(slot: number): string {
  if (!tags) {
    tags = new Uint32Array(SLOTS);
    for (let number = 1, found = 0; found < SLOTS; number++) {
      const hit = slotOf(number.toString(36));
      if (tags[hit] === 0) [tags[hit], found] = [number, found + 1];
    }
  }
  return tags[slot]!.toString(36);
}
