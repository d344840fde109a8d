import fc from 'fast-check';
import { expect, test } from 'vitest';
import { where } from '../../src';
import { cursorAt, digestOf } from '../../src/durable/cursor';
import type { Follower } from '../../src/durable/follower';
import { formatPosition, isSamePosition, type Position } from '../../src/durable/position';
import { Engine, INTERNALS } from '../../src/engine';
import { nextTurn, range } from '../support/messages';
import { ModelServer } from './model-server';

const TOPIC = 'topic';

class ModelPubSub extends Engine {
  constructor(lossless: boolean, maxLength: number, onEvent) {
    super({ onEvent }, (hub) => new ModelServer(hub, lossless, maxLength));
  }
}

/** An iterator, and all that it has given. */
class Subscriber {
  /** The positions that the subscriber has received, preceded by that of its cursor if it had one. */
  readonly path: Position[] = [];
  error: string | undefined;
  left = false;
  private credit = 0;
  private reading = false;
  private readonly iterator;

  /** With `seqs`, it filters with `where` for the messages that have those numbers. */
  constructor(
    pubsub: Engine,
    start: Position | undefined,
    maxQueue: number,
    readonly seqs?: number[],
  ) {
    if (start) this.path.push(start);
    this.iterator = pubsub.asyncIterator(TOPIC, {
      after: start && cursorAt(digestOf(TOPIC), start),
      maxQueue,
      filter: seqs && where({ seq: seqs }),
    });
    this.iterator.ready().catch(() => {});
  }

  async read(count: number) {
    this.credit += count;
    if (this.reading) return;
    this.reading = true;
    try {
      for (; this.credit > 0; this.credit--) {
        const { value, done } = await this.iterator.next();
        if (done) return;
        this.path.push(value);
      }
      this.reading = false;
    } catch (error: any) {
      this.error = error.code;
    }
  }

  leave() {
    this.left = true;
    void this.iterator.return();
  }
}

const times = (weight: number, name: string) => Array<string>(weight).fill(name);
const ORDINARY = [
  ...['store', 'answer', 'deliver'].flatMap((name) => times(5, name)),
  ...['subscribe', 'subscribeWhere', 'read', 'connect'].flatMap((name) => times(3, name)),
  'tick',
  'drop',
  'disconnect',
  'pollHead',
  'leave',
];

const schedules = (names: string[]) =>
  fc.array(fc.tuple(fc.constantFrom(...names), fc.nat(59)), { maxLength: 120, size: 'max' });

/** Whether nothing that was ever stored lies between two positions, except messages that aren't among `seqs`. */
function adjacent(server: ModelServer, from: Position, to: Position, seqs?: number[]): boolean {
  const before = server.before.get(formatPosition(to));
  return (
    before !== undefined &&
    (isSamePosition(from, before) || (isSkipped(before, seqs) && adjacent(server, from, before, seqs)))
  );
}

const isSkipped = ({ seq }: Position, seqs?: number[]) =>
  seq === 0 || (seqs !== undefined && !seqs.includes(seq));

/** Whether a subscriber whose last message is at `last` has had all that it wants. */
const isAtHead = (server: ModelServer, last: Position, seqs?: number[]) =>
  isSamePosition(last, server.head) ||
  (isSkipped(server.head, seqs) && adjacent(server, last, server.head, seqs));

/** Plays a schedule, lets everything heal, checks every subscriber, and gives how each ended. */
async function play(schedule: [string, number][], lossless: boolean, maxLength: number) {
  const events: string[] = [];
  const pubsub = new ModelPubSub(lossless, maxLength, ({ type }) => events.push(type));
  const server = pubsub[INTERNALS].hub.transport as ModelServer;
  const subscribers: Subscriber[] = [];

  for (const [name, n] of schedule) {
    const chosen: Subscriber | undefined = subscribers[n % subscribers.length];
    if (name === 'subscribe') {
      const start = n % 5 === 0 ? undefined : server.positions.at(-1 - (n % server.positions.length));
      subscribers.push(new Subscriber(pubsub, start, [1, 2, 100][n % 3]));
    } else if (name === 'subscribeWhere') {
      const start = server.positions.at(-1 - (n % 4)) ?? server.head;
      const seqs = range(100).map((step) => 1 + step * (2 + (n % 5)));
      subscribers.push(new Subscriber(pubsub, start, [1, 2, 100][n % 3], seqs));
    } else if (name === 'read') void chosen?.read(1 + (n % 7));
    else if (name === 'leave') chosen?.leave();
    else for (let count = n % 3; count >= 0; count--) server[name]();
    if (n % 4 !== 0) await nextTurn();
  }

  async function settle() {
    for (let idleTurns = 0, turns = 0; idleTurns < 4; turns++) {
      if (turns > 5000) throw new Error('It never comes to rest');
      server.connect();
      if (server.idle) server.pollHead();
      idleTurns = server.idle ? idleTurns + 1 : 0;
      server.deliver();
      server.answer();
      await nextTurn();
    }
  }

  const staying = subscribers.filter(({ left }) => !left);
  for (const subscriber of staying) void subscriber.read(Infinity);
  await settle();
  // The last missed message must arrive even though no later message reveals the gap.
  for (const { path, error, seqs } of staying) {
    const last = path.at(-1);
    if (last && !error) expect(isAtHead(server, last, seqs), 'is at the head').toBe(true);
  }
  server.store();
  await settle();

  for (const { path, error, left, seqs } of subscribers) {
    const jumps = path.filter(
      (position, index) => index > 0 && !adjacent(server, path[index - 1], position, seqs),
    );
    expect(jumps).toEqual([]);
    if (error) {
      expect(error).toBe('HISTORY_LOST');
      // A filtering subscriber's path doesn't show its position, which may be that of a skipped message.
      if (!seqs)
        expect(path.length > 0 && server.canReplayFrom(path.at(-1)!), 'is a false alarm').toBe(false);
    } else if (!left) expect(isAtHead(server, path.at(-1)!, seqs), 'is at the head').toBe(true);
  }
  for (const feed of server.durable.stores[0].feeds) {
    for (let at = feed.route.first; at; at = at.next)
      expect((at.sink as Follower).position).toEqual(server.head);
  }
  const { historyLost } = pubsub.stats();
  expect(historyLost).toBeGreaterThanOrEqual(subscribers.filter(({ error }) => error).length);
  expect(events.filter((type) => type !== 'recovered')).toEqual(Array(historyLost).fill('error'));

  await pubsub.close({ endIterators: true });
  expect(server.durable.stores[0].feeds.size).toBe(0);
  return staying.map(({ error }) => error ?? 'complete');
}

const RUNS = { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 300) };

test.each([
  ['history is whole', ORDINARY, 1000, ['complete']],
  ['history is trimmed', ORDINARY, 6, ['HISTORY_LOST', 'complete']],
  ['failovers lose messages', [...ORDINARY, 'failover'], 1000, ['HISTORY_LOST', 'complete']],
  ['everything goes wrong', [...ORDINARY, 'failover', 'flush'], 12, ['HISTORY_LOST', 'complete']],
])('every message once and in order, or a true HISTORY_LOST, when %s', async (_, names, maxLength, ends) => {
  const seen = new Set<string>();
  const property = fc.asyncProperty(schedules(names), fc.boolean(), async (schedule, lossless) => {
    for (const end of await play(schedule, lossless, maxLength)) seen.add(end);
  });
  await fc.assert(property, RUNS);
  expect(seen).toEqual(new Set(ends));
});
