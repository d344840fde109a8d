import { AsyncLocalStorage } from 'node:async_hooks';
import { afterAll, expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { withFilter } from '../../src';
import { isCollected } from '../support/memory';
import { deliver, listen, open, take, throwing } from '../support/messages';
import { durableEngine, missed } from './durable-support';
import type { Rig } from './harness';

const TENANTS = ['A', 'B'];

export function asyncContext(rig: Rig) {
  const storage = new AsyncLocalStorage<any>();
  const current = () => storage.getStore();
  const asEach = (task: (tenant: string) => any) =>
    Promise.all(TENANTS.map((tenant) => storage.run(tenant, task, tenant)));
  const forBoth = TENANTS.map((tenant) => ({ tenant }));
  /** An engine that is made, and first used, in a request of tenant A. */
  const engineOfA = (make = () => rig.engine()) =>
    storage.run('A', async () => {
      const pubsub = make();
      await deliver(pubsub, rig.topic('first'), [0]);
      return pubsub;
    });
  /** Starts its work when it is awaited, as the queries of Prisma and Knex do. */
  // oxlint-disable-next-line unicorn/no-thenable
  const lazily = (work: () => unknown) => ({ then: (resolve) => resolve(work()) });
  afterAll(() => storage.disable());

  it.each([
    ['at once', (work) => work()],
    ['after an await', (work) => Promise.resolve().then(work)],
    ['in a lazy thenable', lazily],
  ])("runs filter, map, initial and onEnd in their subscriber's context, %s", async (_, when) => {
    const pubsub = await engineOfA();
    const ended: string[] = [];
    const iterators = await asEach(() =>
      pubsub.asyncIterator(rig.topic(), {
        filter: ({ tenant }) => when(() => tenant === current()),
        map: ({ tenant }) => when(() => `${tenant} as ${current()}`),
        initial: () => when(() => [`initial as ${current()}`]),
        onEnd: () => when(() => ended.push(current())),
      }),
    );
    await storage.run('stranger', async () => {
      await Promise.all(iterators.map((iterator) => iterator.ready()));
      await deliver(pubsub, rig.topic(), forBoth);
      expect(await Promise.all(iterators.map((iterator) => take(iterator, 2)))).toEqual([
        ['initial as A', 'A as A'],
        ['initial as B', 'B as B'],
      ]);
      await pubsub.close({ endIterators: true });
    });
    expect(ended).toEqual(TENANTS);
  });

  it("runs the body of an initial generator in its subscriber's context", async () => {
    const pubsub = await engineOfA();
    function* initial() {
      yield current();
      yield current();
    }
    const iterator = await storage.run('B', () => open(pubsub, rig.topic(), { initial }));
    expect(await take(iterator, 2)).toEqual(['B', 'B']);
  });

  it.each([
    ['on arrival', {}],
    ['as it is read', { map: (payload) => payload }],
  ])("runs withFilter's predicate in its subscriber's context, %s", async (_, options) => {
    const pubsub = await engineOfA();
    const subscribe = withFilter(
      () => open(pubsub, rig.topic(), options),
      ({ tenant }) => tenant === current(),
    );
    const iterators = await asEach(() => subscribe());
    await deliver(pubsub, rig.topic(), forBoth);
    expect((await Promise.all(iterators.map((iterator) => take(iterator, 1)))).flat()).toEqual(forBoth);
  });

  it('calls each listener in the context in which it subscribed', async () => {
    const pubsub = await engineOfA();
    const heard: string[] = [];
    await asEach(() => pubsub.subscribe(rig.topic(), () => heard.push(current())));
    await pubsub.subscribe(rig.topic(), () => heard.push(current()));
    await storage.run('publisher', () => deliver(pubsub, rig.topic(), [1]));
    expect(heard).toEqual([...TENANTS, undefined]);
  });

  it("calls triggerTransform in its subscriber's context, whoever reads first", async () => {
    const pubsub = rig.engine({ triggerTransform: (trigger) => `${trigger}/${current()}` });
    const iterator = storage.run('B', () => pubsub.asyncIterator(rig.topic()));
    await storage.run('A', () => iterator.ready());
    await pubsub.publish(`${rig.topic()}/B`, 1);
    expect(await take(iterator, 1)).toEqual([1]);
  });

  it("calls onEvent and the deserializer in nobody's context", async () => {
    const seen: unknown[] = [];
    function onEvent({ type }) {
      seen.push(current());
      if (type === 'error') storage.enterWith('left behind by onEvent');
    }
    const deserializer = () => void seen.push(current());
    const pubsub = await engineOfA(() => rig.engine({ onEvent, deserializer }));
    await storage.run('B', async () => {
      await pubsub.publish(rig.topic(), 1n).catch(() => {});
      await open(pubsub, rig.topic(), { filter: throwing(new Error('no')) });
      await deliver(pubsub, rig.topic(), [1]);
    });
    expect(seen.length).toBeGreaterThanOrEqual(4);
    expect(new Set(seen)).toEqual(new Set([undefined]));
  });

  it('keeps no context alive once its subscriptions have ended', async () => {
    const pubsub = rig.can.durable ? durableEngine(rig, { topics: '*/durable' }) : rig.engine();
    const topics = [rig.topic('plain'), rig.topic('durable')];
    const request = await storage.run({}, async () => {
      const iterator = await open(pubsub, topics, { filter: () => true });
      const listener = await listen(pubsub, topics[0]);
      // These are made later and left running, so that the topics outlive the request that subscribed to them first.
      const stayer = await storage.run('B', () => open(pubsub, topics));
      await Promise.all(topics.map((topic) => pubsub.publish(topic, 1)));
      await Promise.all([take(iterator, 2), take(stayer, 2)]);
      await iterator.return();
      pubsub.unsubscribe(listener.id);
      return new WeakRef(current());
    });
    await until(() => isCollected(request), "the request's context to be collected");
    expect(pubsub.stats().subscriptions).toBe(2);
  });

  if (!rig.can.durable) return;

  it("replays history in each subscriber's context", async () => {
    const pubsub = await engineOfA(() => durableEngine(rig));
    const after = await missed(pubsub, rig.topic(), forBoth);
    const heard: string[] = [];
    const filter = ({ tenant }) => tenant === current();
    const iterators = await asEach(async () => {
      await pubsub.subscribe(rig.topic(), (event) => filter(event) && heard.push(current()), { after });
      return open(pubsub, rig.topic(), { after, filter });
    });
    expect((await Promise.all(iterators.map((iterator) => take(iterator, 1)))).flat()).toEqual(forBoth);
    await until(() => heard.length === 2);
    expect(heard.sort()).toEqual(TENANTS);
  });
}
