// Tests that the Jest and Vitest projects share, written with the globals of both. `runner` is `jest` or `vi`.
// Where graphql-redis-subscriptions has the feature it runs too, which shows that the set-up is a working one.
// Every engine is given the address of the tests' own Redis, so one whose mock fails reaches no other.
const { EventEmitter } = require('node:events');

const LIBRARIES = ['graphql-redis-pubsub', 'graphql-redis-subscriptions'];
const connection = process.env.REDIS_URL;
const ONE_HOUR = 3_600_000;
let topics = 0;

/** A topic that no other test uses. */
const newTopic = () => `topic.${++topics}.${Math.random()}`;

/** Expects a payload to reach a callback and an iterator, and closes the engine. */
async function expectDelivery(pubsub) {
  const topic = newTopic();
  const iterator = pubsub.asyncIterator(topic);
  const next = iterator.next();
  let deliver;
  const delivered = new Promise((resolve) => (deliver = resolve));
  const id = await pubsub.subscribe(topic, deliver);
  await pubsub.publish(topic, { text: 'hello' });
  expect(await delivered).toEqual({ text: 'hello' });
  expect(await next).toEqual({ value: { text: 'hello' }, done: false });
  pubsub.unsubscribe(id);
  await iterator.return();
  await pubsub.close();
}

/** Expects a durable engine to replay from a cursor and go on live, and closes it. */
async function expectReplay(pubsub) {
  const topic = newTopic();
  const after = await pubsub.position(topic);
  for (const n of [1, 2]) await pubsub.publish(topic, { n });
  const iterator = pubsub.asyncIterator(topic, { after });
  for (const n of [1, 2]) expect((await iterator.next()).value).toEqual({ n });
  await pubsub.publish(topic, { n: 3 });
  expect((await iterator.next()).value).toEqual({ n: 3 });
  await iterator.return();
  await pubsub.close();
}

/** For a project in which `ioredis` is ioredis-mock. `load` gives a library as the project's tests get it. */
function withMockedIoredis(load = require) {
  test.each(LIBRARIES)('%s makes its clients from the mock, and delivers', async (library) => {
    const pubsub = new (await load(library)).RedisPubSub({ connection });
    expect(isMock(pubsub.getPublisher())).toBe(true);
    await expectDelivery(pubsub);
  });
}

/** Only ioredis-mock keeps data in the client. */
const isMock = (client) => 'data' in client;

function withRealRedis() {
  test.each(LIBRARIES)('%s delivers through Redis', (library) =>
    expectDelivery(new (require(library).RedisPubSub)({ connection })),
  );

  test('a durable topic is replayed from Redis', () => {
    const { RedisPubSub } = require('graphql-redis-pubsub');
    return expectReplay(new RedisPubSub({ connection, durable: { topics: true } }));
  });
}

function withSuppliedMocks() {
  test.each(LIBRARIES)('%s delivers through clients of ioredis-mock', (library) => {
    const RedisMock = require('ioredis-mock');
    const { RedisPubSub } = require(library);
    return expectDelivery(new RedisPubSub({ publisher: new RedisMock(), subscriber: new RedisMock() }));
  });
}

/** For Jest's modern timers, which fake the `process.nextTick` that ioredis-mock subscribes and delivers on. */
function withMocksOnFakeTicks() {
  test.each(LIBRARIES)('%s publishes through ioredis-mock', async (library) => {
    const RedisMock = require('ioredis-mock');
    const publisher = new RedisMock();
    const pubsub = new (require(library).RedisPubSub)({ publisher, subscriber: new RedisMock() });
    await expect(pubsub.publish(newTopic(), 1)).resolves.toBeUndefined();
    await pubsub.close();
  });
}

function inMemory() {
  const { MemoryPubSub } = require('graphql-redis-pubsub');

  test('MemoryPubSub delivers', () => expectDelivery(new MemoryPubSub()));

  test('MemoryPubSub replays', () => expectReplay(new MemoryPubSub({ durable: { topics: true } })));

  // A test environment's Uint8Array may not be the one that Buffer extends.
  test.each([
    ['Buffer', (text) => Buffer.from(text)],
    ['Uint8Array', (text) => Uint8Array.from(Buffer.from(text))],
  ])("MemoryPubSub takes a serializer's %s", (_, toBytes) =>
    expectDelivery(new MemoryPubSub({ serializer: (payload) => toBytes(JSON.stringify(payload)) })),
  );

  test('shared execution and loaders give a result', async () => {
    const DataLoader = require('dataloader');
    const { buildSchema, parse } = require('graphql');
    const { createSubscribe } = require('graphql-redis-pubsub/execution');
    const { createLoaders } = require('graphql-redis-pubsub/loaders');
    const pubsub = new MemoryPubSub();
    // DataLoader's own schedule is process.nextTick, which Jest fakes.
    const options = { batchScheduleFn: (dispatch) => void Promise.resolve().then(dispatch) };
    const loaders = createLoaders({
      double: () => new DataLoader(async (keys) => keys.map((key) => key * 2), options),
    });
    const schema = buildSchema('type Query { unused: Int } type Subscription { double: Int }');
    const source = pubsub.asyncIterator('number');
    Object.assign(schema.getSubscriptionType().getFields().double, {
      subscribe: () => source,
      resolve: ({ n }, _, context, info) => loaders.for(context, info).double.load(n),
    });
    const subscribe = createSubscribe({ scope: () => 'public' });
    const results = await subscribe({ schema, document: parse('subscription { double }'), contextValue: {} });
    const next = results.next();
    await source.ready();
    await pubsub.publish('number', { n: 21 });
    expect((await next).value).toEqual({ data: { double: 42 } });
    await results.return();
    await pubsub.close();
  });
}

/** For fake timers that each test turns on once Redis is connected. */
function withTimersFakedLater(runner, config) {
  async function connect(library, options) {
    const pubsub = new (require(library).RedisPubSub)({ connection, ...options });
    await Promise.all([pubsub.getPublisher().ping(), pubsub.getSubscriber().ping()]);
    runner.useFakeTimers(config);
    return pubsub;
  }
  afterEach(() => void runner.useRealTimers());

  test.each(LIBRARIES)('%s delivers through Redis', async (library) =>
    expectDelivery(await connect(library)),
  );

  test('a durable topic is replayed from Redis', async () =>
    expectReplay(await connect('graphql-redis-pubsub', { durable: { topics: true } })));

  test("an hour of fake time doesn't time out a publish or a connection", async () => {
    const types = [];
    const pubsub = await connect('graphql-redis-pubsub', { onEvent: ({ type }) => types.push(type) });
    await pubsub.subscribe(newTopic(), () => {});
    const published = pubsub.publish(newTopic(), 1);
    runner.advanceTimersByTime(ONE_HOUR);
    await published;
    await expectDelivery(pubsub);
    expect(types.filter((type) => type !== 'connected')).toEqual([]);
  });
}

function withSpies(runner) {
  describe.each(LIBRARIES)('%s', (library) => {
    const { RedisPubSub } = require(library);
    const body = JSON.stringify({ text: 'hello' });
    afterEach(() => void runner.restoreAllMocks());

    test('works through a hand-made client', async () => {
      const emitter = new EventEmitter();
      const client = {
        publish: runner.fn(async (channel, message) => Number(emitter.emit('message', channel, message))),
        subscribe: runner.fn((_, callback) => callback(null, 1)),
        unsubscribe: runner.fn(),
        punsubscribe: runner.fn(),
        on: (name, listener) => emitter.on(name, listener),
        quit: runner.fn(async () => 'OK'),
      };
      await expectDelivery(new RedisPubSub({ publisher: client, subscriber: client }));
      expect(client.publish.mock.calls).toEqual([[expect.any(String), body]]);
      expect(client.quit).toHaveBeenCalled();
    });

    test("a spy on the client's publish sees the message", async () => {
      const pubsub = new RedisPubSub({ connection });
      // After a first publish, so that the engine has already chosen how to drive the client.
      await pubsub.publish(newTopic(), 1);
      const publish = runner.spyOn(pubsub.getPublisher(), 'publish');
      await expectDelivery(pubsub);
      expect(publish.mock.calls).toEqual([[expect.any(String), body]]);
    });

    test("a spy on the client's subscribe sees the channel", async () => {
      const pubsub = new RedisPubSub({ connection });
      const subscribe = runner.spyOn(pubsub.getSubscriber(), 'subscribe');
      await expectDelivery(pubsub);
      expect(subscribe.mock.calls.map(([channel]) => channel)).toEqual([expect.stringMatching(/^topic/)]);
    });

    test("a spy on every client's sendCommand sees the commands", async () => {
      const sendCommand = runner.spyOn(require('ioredis').prototype, 'sendCommand');
      await expectDelivery(new RedisPubSub({ connection }));
      const names = sendCommand.mock.calls.map(([command]) => command.name);
      expect(names).toEqual(expect.arrayContaining(['subscribe', 'publish']));
    });

    test("a stub on the client's publish makes a publish fail", async () => {
      const pubsub = new RedisPubSub({ connection });
      await pubsub.publish(newTopic(), 1);
      runner.spyOn(pubsub.getPublisher(), 'publish').mockRejectedValue(new Error('out of order'));
      const error = await pubsub.publish(newTopic(), 1).catch((reason) => reason);
      // Ours rejects with a PubSubError, whose message is safe to show to a GraphQL client.
      expect((error.cause ?? error).message).toContain('out of order');
      await pubsub.close();
    });

    test("spies on the engine see a publish, and an iterator's subscription", async () => {
      const publish = runner.spyOn(RedisPubSub.prototype, 'publish');
      const pubsub = new RedisPubSub({ connection });
      const subscribe = runner.spyOn(pubsub, 'subscribe');
      await expectDelivery(pubsub);
      expect(publish.mock.calls).toEqual([[expect.any(String), { text: 'hello' }]]);
      expect(subscribe).toHaveBeenCalledTimes(2);
    });
  });
}

module.exports = {
  connection,
  expectDelivery,
  inMemory,
  isMock,
  LIBRARIES,
  withMockedIoredis,
  withMocksOnFakeTicks,
  withRealRedis,
  withSpies,
  withSuppliedMocks,
  withTimersFakedLater,
};
