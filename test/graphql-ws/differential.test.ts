// Sends seeded sequences of frames, valid and not, to graphql-ws's server and to ours.
import fc from 'fast-check';
import { GraphQLError } from 'graphql';
import { describe, expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { playOnBoth, type Scenario, type ScenarioContext } from './compare';
import { TICK } from './rig';

type Step = { frame: unknown } | { text: string } | { events: number } | { completeLatest: true };

const id = fc.constantFrom('a', 'b', '1', '__proto__', 'é"\\😀');
const frame = (members) => fc.record({ frame: fc.record(members) });
const just = fc.constant;

const request = fc.constantFrom(
  { query: TICK },
  { query: TICK, variables: null, extensions: { trace: 1 } },
  { query: 'subscription { tick { n broken } }' },
  { query: 'subscription { tick { tenant } }' },
  { query: 'query Q($n: String) { hello(name: $n) }', variables: { n: 'x' } },
  { query: 'query Q($n: String) { hello(name: $n) }', variables: { n: 5 } },
  { query: 'query A { hello } query B { hello }', operationName: 'B' },
  { query: 'query A { hello } query B { hello }' },
  { query: 'mutation { add(n: 1) }' },
  { query: '{ unknown }' },
  { query: '{ hello }', operationName: 'Refused' },
);

const fatal = fc.constantFrom<Step>(
  ...['{', '', 'null', '[]', '"ping"'].map((text) => ({ text })),
  ...[
    { type: 'start' },
    { type: 'connection_init' },
    { type: 'connection_ack' },
    { type: 'ping', payload: 'text' },
    { type: 'complete' },
    { type: 'next', id: 'a', payload: {} },
    { type: 'error', id: 'a', payload: [{ message: 'no' }] },
    { type: 'subscribe', id: '', payload: { query: TICK } },
    { type: 'subscribe', id: 'c', payload: { query: 1 } },
    { type: 'subscribe', id: 'c', payload: { query: TICK, variables: [] } },
    { type: 'subscribe', id: 'c', payload: { query: '{' } },
  ].map((message) => ({ frame: message })),
);

const step = fc.oneof(
  { weight: 8, arbitrary: frame({ type: just('subscribe'), id, payload: request }) },
  { weight: 6, arbitrary: fc.record({ events: fc.integer({ min: 1, max: 3 }) }) },
  { weight: 4, arbitrary: frame({ type: just('complete'), id }) },
  {
    weight: 2,
    arbitrary: frame({
      type: fc.constantFrom('ping', 'pong'),
      payload: fc.constantFrom(undefined, null, { a: 1 }),
    }),
  },
  { weight: 4, arbitrary: just({ completeLatest: true }) },
  { weight: 1, arbitrary: fatal },
);

const sequences = fc.sample(
  fc.record({
    initialises: fc.integer({ min: 0, max: 9 }).map((n) => n !== 5),
    steps: fc.array(step, { minLength: 6, maxLength: 16 }),
  }),
  { seed: 13, numRuns: 50 },
);

/** Waits until the server has handled all that was sent, by two round trips that no hook sees. */
async function settle({ socket }: ScenarioContext) {
  for (let trip = 0; trip < 2 && socket.readyState === socket.OPEN; trip++) {
    await new Promise<void>((resolve) => {
      const done = () => (socket.off('pong', done).off('close', done), resolve());
      socket.on('pong', done).on('close', done).ping();
    });
  }
}

function scenarioOf({ initialises, steps }: (typeof sequences)[number], hooks: string): Scenario {
  const watch = () => {};
  return {
    bare: hooks !== 'every hook',
    options: () => ({
      context: () => ({ tenant: 'same' }),
      onSubscribe: (_ctx, _id, { operationName }) =>
        operationName === 'Refused' ? [new GraphQLError('refused')] : undefined,
      ...(hooks === 'no onNext' && { onError: watch, onComplete: watch, onDisconnect: watch }),
    }),
    async script(stage) {
      const { socket } = stage;
      if (initialises) await stage.init({ token: 't' });
      let n = 0;
      let latest = 'a';
      for (const next of steps as Step[]) {
        if (socket.readyState !== socket.OPEN) break;
        if ('frame' in next && (next.frame as any).type === 'subscribe') latest = (next.frame as any).id;
        if ('frame' in next) stage.send(next.frame);
        else if ('completeLatest' in next) stage.send({ type: 'complete', id: latest });
        else if ('text' in next) socket.send(next.text);
        // Events go one at a time, because the order of different operations' results in a burst isn't specified.
        else
          for (let left = next.events; left > 0; left--) await stage.publish(n++).then(() => settle(stage));
        await settle(stage);
      }
      socket.close(1000, 'Done');
      await until(() => socket.readyState === socket.CLOSED);
    },
    frames: '',
    // The script closes the socket itself, so the code is only compared.
    code: 0,
  };
}

describe.each([
  [false, 'every hook'],
  [true, 'every hook'],
  [true, 'no onNext'],
])('with shared execution %s and %s', (shared, hooks) => {
  it('random frames get the answers, hook calls and close of graphql-ws', async () => {
    const codes = new Set<number>();
    let results = 0;
    for (const sequence of sequences) {
      const { stock, ours } = await playOnBoth(shared, scenarioOf(sequence, hooks));
      expect(ours, JSON.stringify(sequence)).toEqual(stock);
      codes.add(stock.close[0]);
      results += stock.frames.filter((text) => text.includes('"tick"')).length;
    }
    expect([...codes]).toEqual(expect.arrayContaining([1000, 4400, 4409]));
    expect(results).toBeGreaterThan(30);
  });
});
