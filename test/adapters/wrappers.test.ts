// Our own wrappers hide nothing of an iterator from the server.
import { parse, subscribe as stockSubscribe } from 'graphql';
import { expect, test } from 'vitest';
import { until } from '../../devkit/until';
import { withFilter } from '../../src';
import { toGrafast, withBackpressure } from '../../src/adapters';
import { createSubscribe, withGuardErrors } from '../../src/execution';
import { createPresence } from '../../src/presence';
import { sourceOf } from '../../src/subscription/source';
import { resumable } from '../client/rig';
import { schemaOf, TICK } from '../graphql-ws/rig';
import { deferred, nextTurn } from '../support/messages';
import { memoryEngine } from './support';

test('under withBackpressure, ready waits for the iterator, and a client that gets no cursor is told of the gap', async () => {
  const verdict = deferred();
  const { pubsub } = memoryEngine({ durable: { topics: true } });
  const subscriber = toGrafast(pubsub).with({}, { check: () => verdict.promise, recheckEvery: Infinity });
  const subscribe = withBackpressure(({ contextValue }: any) => {
    const events = contextValue.subscriber.subscribe('d');
    const next = () => events.next().then(({ value, done }) => ({ value: { data: { event: value } }, done }));
    return { ...events, next };
  });
  const rig = await resumable({ pubsub, server: { subscribe, context: { subscriber } } });
  rig.subscribe();
  await until(() => pubsub.stats().subscriptions === 1);
  await rig.plain.iterate({ query: '{ hello }' }).next();
  expect(rig.log).toEqual([]);
  verdict.resolve(true);
  await rig.publish('d', 1);
  await rig.logged(1);
  const updates = rig.frames.flatMap(({ payload }) => payload?.extensions?.resume ?? []);
  expect(updates).toEqual([{ accepted: true }, { ready: true, durable: true }]);
  await rig.whileAway(() => rig.publish('d', 2));
  expect(await rig.logged('not-resumable')).toEqual(['ready', 1, 'not-resumable']);
});

test('withFilter over presence is a stage, and yields the very result that a slow predicate has passed', async () => {
  const presence = createPresence(memoryEngine().pubsub);
  const [verdict, asked] = [deferred(), [] as number[]];
  const watcher = await withFilter(
    () => presence.watch('room'),
    ({ members }) => (asked.push(members.length), verdict.promise),
  )();
  expect(sourceOf(watcher)).toBe(watcher);
  const first = watcher.next();
  await until(() => asked.length === 1);
  for (const id of ['ada', 'bob']) await presence.watch('room', { as: { id } }).ready();
  const witness = presence.watch('room');
  await witness.ready();
  await nextTurn();
  verdict.resolve(true);
  expect((await first).value.members).toEqual([]);
  const joined: string[] = [];
  while (joined.length < 2) joined.push(...(await watcher.next()).value.joined.map(({ id }) => id));
  expect(joined).toEqual(['ada', 'bob']);
});

test.each([createSubscribe(), stockSubscribe])(
  'withGuardErrors makes STREAM_IDLE a last result (%#)',
  async (inner) => {
    const { pubsub } = memoryEngine();
    const schema = schemaOf(() => pubsub.asyncIterator('t').until(() => false, { idle: 1 }));
    const results: any = await withGuardErrors(inner)({ schema, document: parse(TICK) });
    expect((await results.next()).value.errors).toMatchObject([{ extensions: { code: 'STREAM_IDLE' } }]);
    expect((await results.next()).done).toBe(true);
  },
);
