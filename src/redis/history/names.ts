import { RESERVED_PREFIX } from '../../durable/durable-topics';
import type { Client } from '../client';
import { databaseOf } from '../database';
import type { ChannelNaming } from '../topology/topology';
import { slotOf } from '../topology/slots';

const SLOTS = 16_384;

/** Where one durable topic lives. A script may touch only one slot, so all four are in the same where it matters. */
export interface HistoryNames {
  /** The stream of messages. */
  log: string;
  /** The hash that holds the head, and what each publisher stored last. */
  state: string;
  /** The topic's own channel. */
  channel: string;
  /** The channel that announces each batch. */
  markers: string;
}

/** Names a topic's keys and channels, for the database that a client uses. */
export function createHistoryNamer(
  { prefix, sharded }: ChannelNaming,
  client: Client,
): (topic: string) => HistoryNames {
  const { keyPrefix = '', db: optionsDb = 0 } = (client.options ?? {}) as { keyPrefix?: string; db?: number };
  // A Cluster ignores a `db` among its own options, but released versions put it in the name.
  const db = databaseOf(client) || Number(optionsDb);
  return (topic) => {
    const channel = prefix + topic;
    const slot = slotOf(channel);
    const tag = `{${tagFor(slot)}}`;
    // Channels are shared by all databases and key prefixes, each of which has a history of its own.
    const markers = `${prefix}${RESERVED_PREFIX}${tag}:markers:${db}:${keyPrefix}:${topic}`;
    const key = (kind: string): string => `${keyPrefix}${prefix}${RESERVED_PREFIX}${tag}:${kind}:${topic}`;
    const [log, state] = [key('log'), key('state')];
    // Braces in a prefix come before ours, and so decide the slot.
    const isInWrongSlot = (name: string): boolean => slotOf(name) !== (sharded ? slot : slotOf(log));
    const prefixHasBrace = (keyPrefix + prefix).includes('{');
    const leadingTag = prefixHasBrace && (isInWrongSlot(log) || isInWrongSlot(state)) ? tag : '';
    return {
      log: leadingTag + log,
      state: leadingTag + state,
      channel,
      markers: prefixHasBrace && sharded && isInWrongSlot(markers) ? tag + markers : markers,
    };
  };
}

let tags: Uint32Array | undefined;

/** The smallest number whose digits in base 36 hash to the slot. A topic's own text can't be the tag: it may hold `}`. */
function tagFor(slot: number): string {
  if (!tags) {
    tags = new Uint32Array(SLOTS);
    for (let number = 1, found = 0; found < SLOTS; number++) {
      const hit = slotOf(number.toString(36));
      if (tags[hit] === 0) [tags[hit], found] = [number, found + 1];
    }
  }
  return tags[slot]!.toString(36);
}
