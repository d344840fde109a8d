import { withFilter as stockWithFilter } from 'graphql-subscriptions';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub, withFilter } from '../../src';
import { MemoryHistory } from '../../src/durable/memory-history';
import { range } from '../support/messages';
import { firstCursor, serve } from '../support/resuming-reader';
import { resumable } from './rig';

const turn = () => new Promise((resolve) => setImmediate(resolve));
const never = () => new Promise<never>(() => {});

function engine(durable = {}, options = {}) {
  const pubsub = new MemoryPubSub({ durable: { topics: 'd*', ...durable }, onEvent() {}, ...options });
  onTestFinished(async () => {
    await pubsub.close();
  });
  const publish = (topic: string, ...numbers: number[]) =>
    Promise.all(numbers.map((n) => pubsub.publish(topic, { n })));
  return { pubsub, publish };
}

describe('a cursor never passes a missed event before the client has heard of it', () => {
  const throwsOver2 = async ({ n }: any) => (n === 2 ? Promise.reject(new Error('no')) : true);

  test.each([
    ['an async filter', (pubsub) => pubsub.asyncIterator('d', { filter: throwsOver2, onGap: 'ignore' })],
    [
      'withFilter behind a map',
      (pubsub) =>
        withFilter(
          () => pubsub.asyncIterator('d', { map: (event) => event, onGap: 'ignore' }),
          throwsOver2,
        )(),
    ],
  ])('when %s throws with later events queued', async (_, source) => {
    const { pubsub, publish } = engine();
    const client = serve(await source(pubsub));
    await until(() => client.log.includes('ready'));
    await publish('d', 1, 2, 3, 4);
    await client.read();
    await client.read();
    expect(client.log).toEqual(['ready', 1, 'gap', 3]);
  });

  test("when onGap is 'error' and the socket drops before the error", async () => {
    const { pubsub, publish } = engine();
    const open = () => pubsub.asyncIterator('d', { filter: throwsOver2, onGap: 'error' });
    const client = serve(open());
    await until(() => client.log.includes('ready'));
    await publish('d', 1, 2, 3);
    await until(() => pubsub.stats().subscriptions === 0);
    await client.read();
    await expect(serve(open(), client.cursor).read()).rejects.toMatchObject({ code: 'GAP' });
  });

  test('when a topic loses history before another is confirmed, and initial is slow', async () => {
    const { pubsub, publish } = engine({ maxLength: 2 });
    const cursor = `i${await firstCursor(pubsub.asyncIterator(['d', 'd2']))}`;
    await publish('d', ...range(9));
    pubsub.subscribe = async (...args) => {
      if (args[0] === 'd2') for (const _ of range(5)) await turn();
      return MemoryPubSub.prototype.subscribe.apply(pubsub, args as never);
    };
    const first = serve(pubsub.asyncIterator(['d', 'd2'], { initial: never }), cursor);
    await until(() => first.log.includes('ready'));
    const second = serve(pubsub.asyncIterator(['d', 'd2']), first.cursor);
    await until(() => [...first.log, ...second.log].includes('history-lost'));
  });
});

test("a loss isn't told twice because another topic had unread events", async () => {
  const { pubsub, publish } = engine({ maxLength: 5 });
  const cursor = await firstCursor(pubsub.asyncIterator(['d', 'd2']));
  await publish('d', ...range(20));
  await publish('d2', 101, 102);
  const first = serve(pubsub.asyncIterator(['d2', 'd']), cursor);
  await until(() => pubsub.stats().queued === 2);
  await publish('d2', 103, 104);
  while (!first.log.includes(103)) await first.read();
  expect(first.log).toContain('history-lost');

  const second = serve(pubsub.asyncIterator(['d', 'd2']), first.cursor);
  await second.read();
  await publish('d', 21);
  await second.read();
  expect(second.log).toEqual(['ready', 104, 21]);
});

test.each([
  ["the engine's policy is a gap", { maxQueue: 1, overflow: 'drop-oldest' }, {}, ['gap']],
  ["the iterator's own wish for the latest is none", {}, { maxQueue: 1, overflow: 'drop-oldest' }, []],
])('dropping the oldest events by %s', async (_, engineOptions, options, gaps) => {
  const { pubsub, publish } = engine({}, engineOptions);
  const client = serve(pubsub.asyncIterator('plain', options as {}));
  await until(() => client.log.includes('ready'));
  await publish('plain', 1, 2, 3, 4);
  await until(() => pubsub.stats().dropped === 2);
  await client.read();
  await client.read();
  expect(client.log.filter((entry) => typeof entry === 'string')).toEqual(['ready', ...gaps]);
});

describe('a slow async predicate', () => {
  test("doesn't hold back onReady", async () => {
    const { pubsub } = engine();
    const source = () => pubsub.asyncIterator('d', { initial: () => [{ n: 1 }] });
    await pubsub.subscribe('d', () => {});
    const iterator = await stockWithFilter(source, never)();
    const client = await Promise.resolve().then(() => serve(iterator));
    await until(() => client.log.includes('ready'));
  });

  test.each([
    ['the stock withFilter', (pubsub, slow) => stockWithFilter(() => pubsub.asyncIterator('d'), slow)()],
    ['filter', (pubsub, filter) => pubsub.asyncIterator('d', { filter })],
  ])('in %s, which never catches up, still moves the cursor', async (_, source) => {
    const { pubsub, publish } = engine({ maxLength: 8 });
    const verdicts: ((passes: boolean) => void)[] = [];
    const client = serve(await source(pubsub, () => new Promise((resolve) => verdicts.push(resolve))));
    await until(() => client.log.includes('ready'));
    await publish('d', 0);
    for (const n of range(20, 1)) {
      await publish('d', n);
      await turn();
      verdicts.shift()!(false);
      await turn();
    }
    const next = serve(pubsub.asyncIterator('d'), client.cursor);
    await until(() => next.log.includes('ready'));
    await publish('d', 21);
    await next.read();
    expect(next.log).not.toContain('history-lost');
  });
});

test('an iterator that ready() has started repeats no initial value after the last', async () => {
  const { pubsub, publish } = engine();
  async function open(cursor?: string) {
    const iterator = pubsub.asyncIterator('d', { initial: () => [{ n: -1 }] });
    await iterator.ready();
    await turn();
    return serve(iterator, cursor);
  }
  const first = await open();
  await first.read();
  await publish('d', 1);
  const second = await open(first.cursor);
  await second.read();
  expect([first.log, second.log]).toEqual([
    ['ready', -1],
    ['ready', 1],
  ]);
});

describe("a subclass's subscribe", () => {
  async function through(override, topics = () => ['d']) {
    const rig = await resumable({ source: (pubsub) => pubsub.asyncIterator(topics()) });
    rig.pubsub.subscribe = override(MemoryPubSub.prototype.subscribe.bind(rig.pubsub));
    rig.subscribe();
    await rig.logged('ready');
    return rig;
  }

  test('that drops the options, and so the cursor, gives a gap', async () => {
    const rig = await through((subscribe) => (topic, listener) => subscribe(topic, listener));
    await rig.whileAway(() => rig.publish('d', 1));
    expect(await rig.logged('not-resumable')).toEqual(['ready', 'not-resumable']);
  });

  test('that delays events gives a gap', async () => {
    const rig = await through(
      (subscribe) => (topic, listener, options) =>
        subscribe(topic, (event) => event.n === 1 && setImmediate(() => listener(event)), options),
    );
    await rig.publish('d', 1, 2);
    await rig.logged(1);
    await rig.whileAway();
    expect(await rig.logged('not-resumable')).toEqual(['ready', 1, 'not-resumable']);
  });

  test('goes on from now when the cursor is for other topics', async () => {
    const others = ['d2', 'd3'];
    const rig = await through(
      (subscribe) => subscribe,
      () => ['d', others.shift()!],
    );
    await rig.whileAway(() => rig.publish('d', 1));
    await rig.logged('history-lost');
    await rig.publish('d3', 2);
    expect(await rig.logged(2)).toEqual(['ready', 'history-lost', 2]);
  });
});

test('a closed engine gives an error, and no onReady', async () => {
  const rig = await resumable();
  await rig.pubsub.close();
  rig.subscribe();
  await until(() => rig.log.length > 0);
  expect(rig.log).toEqual([{ error: 'CLOSED' }]);
});

test('the engine may be of another installed copy than the server', async () => {
  vi.resetModules();
  const copy = await import('../../src');
  expect(copy.MemoryPubSub).not.toBe(MemoryPubSub);
  const rig = await resumable({ pubsub: new copy.MemoryPubSub({ durable: { topics: true } }) });
  rig.subscribe();
  await rig.logged('ready');
  await rig.whileAway(() => rig.publish('d', 1));
  expect(await rig.logged(1)).toEqual(['ready', 1]);
});

test.each([
  ['at once', () => undefined],
  ['one after another over a second', () => new Promise((resolve) => setTimeout(resolve, 10))],
])('clients that resume %s share their reads of the history', async (_, pause) => {
  const { pubsub, publish } = engine();
  const cursor = await firstCursor(pubsub.asyncIterator('d'));
  await publish('d', ...range(100));
  const read = vi.spyOn(MemoryHistory.prototype, 'read');
  onTestFinished(() => read.mockRestore());
  async function catchUp() {
    const client = serve(pubsub.asyncIterator('d'), cursor);
    for (const _ of range(100)) await client.read();
    expect(client.log).toEqual(['ready', ...range(100)]);
  }
  const clients: Promise<void>[] = [];
  for (const n of range(100)) {
    clients.push(catchUp());
    await pause();
    if (n % 10 === 9) await publish('d', 100 + n);
  }
  await Promise.all(clients);
  expect(read.mock.calls.length).toBeLessThanOrEqual(5);
});

test('a jsonMessageReplacer that throws over an update closes only its socket', async () => {
  const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => logged.mockRestore());
  function jsonMessageReplacer(key, value) {
    if (key === 'ready') throw new Error('no');
    return value;
  }
  const rig = await resumable({ server: { jsonMessageReplacer } });
  rig.subscribe();
  await until(() => rig.log.length > 0);
  expect(rig.log).toMatchObject([{ error: { code: 4500 } }]);
});
