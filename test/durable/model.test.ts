import fc from 'fast-check';
import { expect, test } from 'vitest';
import { cursorAt, digestOf } from '../../src/durable/cursor';
import { formatPosition, isSamePosition, type Position } from '../../src/durable/position';
import { Engine, INTERNALS } from '../../src/engine';
import { nextTurn } from '../support/messages';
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

  constructor(pubsub: Engine, start: Position | undefined, maxQueue: number) {
    if (start) this.path.push(start);
    this.iterator = pubsub.asyncIterator(TOPIC, {
      after: start && cursorAt(digestOf(TOPIC), start),
      maxQueue,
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
  ...['subscribe', 'read', 'connect'].flatMap((name) => times(3, name)),
  'tick',
  'drop',
  'disconnect',
  'pollHead',
  'leave',
];

const schedules = (names: string[]) =>
  fc.array(fc.tuple(fc.constantFrom(...names), fc.nat(59)), { maxLength: 120, size: 'max' });

/** Whether nothing that was ever stored lies between two positions. */
function adjacent(server: ModelServer, from: Position, to: Position): boolean {
  const before = server.before.get(formatPosition(to));
  return (
    before !== undefined &&
    (isSamePosition(from, before) || (before.seq === 0 && adjacent(server, from, before)))
  );
}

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
  for (const { path, error } of staying) {
    const [last, { head }] = [path.at(-1), server];
    if (!last || error) continue;
    expect(
      isSamePosition(last, head) || (head.seq === 0 && adjacent(server, last, head)),
      'is at the head',
    ).toBe(true);
  }
  server.store();
  await settle();

  for (const { path, error, left } of subscribers) {
    const jumps = path.filter((position, index) => index > 0 && !adjacent(server, path[index - 1], position));
    expect(jumps).toEqual([]);
    if (error) {
      expect(error).toBe('HISTORY_LOST');
      expect(path.length > 0 && server.canReplayFrom(path.at(-1)!), 'is a false alarm').toBe(false);
    } else if (!left) expect(path.at(-1)).toEqual(server.head);
  }
  const { historyLost } = pubsub.stats();
  expect(historyLost).toBeGreaterThanOrEqual(subscribers.filter(({ error }) => error).length);
  expect(events.filter((type) => type !== 'recovered')).toEqual(Array(historyLost).fill('error'));

  await pubsub.close({ endIterators: true });
  expect(server.durable.feeds.size).toBe(0);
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
