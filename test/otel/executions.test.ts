import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { envelop, useEngine, useSchema } from '@envelop/core';
import * as graphql from 'graphql';
import { createClient } from 'graphql-ws';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { createSubscribe, useSharedExecution } from '../../src/execution';
import { useServer } from '../../src/graphql-ws';
import { jitExecute } from '../../src/jit';
import { openTelemetry, withMessageSpan } from '../../src/otel';
import { nextTurn } from '../support/messages';
import { activeSpan, closing, idOf, inSpan, startSdk } from './rig';

const tenant = new AsyncLocalStorage<string>();
const query = 'subscription { event }';
const document = graphql.parse(query);
const scope = () => 'all';

function setUp(iteratorOptions = {}, around = (_payload, resolve) => resolve()) {
  const sdk = startSdk();
  const pubsub = closing(new MemoryPubSub({ tracing: openTelemetry() }));
  const runs: unknown[][] = [];
  const schema = graphql.buildSchema('type Query { a: Int } type Subscription { event: Int }');
  Object.assign(schema.getSubscriptionType()!.getFields().event!, {
    subscribe: () => pubsub.asyncIterator('a', iteratorOptions),
    resolve: (payload) =>
      around(payload, async () => {
        await nextTurn();
        runs.push([tenant.getStore(), activeSpan()?.spanId]);
        return payload.n;
      }),
  });
  /** Publishes two events, and gives the ids of their consumer spans. */
  async function publishTo(subscribers: number) {
    await until(() => pubsub.stats().subscriptions === subscribers);
    await tenant.run('publisher', () =>
      Promise.all([pubsub.publish('a', { n: 1 }), pubsub.publish('a', { n: 2 })]),
    );
    return (await sdk.named('process', 2)).map(idOf);
  }
  const readTwo = (name: string, subscribe) =>
    tenant.run(name, () =>
      inSpan('subscribe', async () => {
        const results = await subscribe({ schema, document, contextValue: {} });
        for (const event of [1, 2]) expect((await results.next()).value).toEqual({ data: { event } });
        await results.return();
      }),
    );
  return { schema, runs, publishTo, readTwo };
}

const onEnvelop = (options) => {
  const plugin = useSharedExecution(options);
  return (args) =>
    envelop({ plugins: [useEngine(graphql), useSchema(args.schema), plugin] })().subscribe(args);
};

// These are made before any engine has tracing, as they may be in an application.
test.each([
  ['createSubscribe without options', createSubscribe(), {}],
  ['a limit on concurrency', createSubscribe({ concurrency: 1 }), {}],
  ['jitExecute', createSubscribe({ execute: jitExecute }), {}],
  ['useSharedExecution', onEnvelop({}), {}],
  ['map', createSubscribe({ scope }), { map: async (payload) => ({ ...payload }) }],
])(
  "with %s, a resolver has its message's span and its subscriber's other stores",
  async (_, subscribe, options) => {
    const { runs, publishTo, readTwo } = setUp(options);
    const [spans] = await Promise.all([publishTo(2), readTwo('a', subscribe), readTwo('b', subscribe)]);
    for (const name of ['a', 'b'])
      expect(runs.filter(([store]) => store === name)).toEqual(spans.map((span) => [name, span]));
  },
);

test.each([
  ['createSubscribe', createSubscribe({ scope })],
  ['useSharedExecution', onEnvelop({ scope })],
])('under %s, a shared execution appears once', async (_, subscribe) => {
  const { runs, publishTo, readTwo } = setUp();
  const [spans] = await Promise.all([
    publishTo(3),
    ...['a', 'a', 'a'].map((name) => readTwo(name, subscribe)),
  ]);
  expect(runs).toEqual(spans.map((span) => ['a', span]));
});

test("under graphql's own subscribe, withMessageSpan puts a resolver beneath the span", async () => {
  const { runs, publishTo, readTwo } = setUp({}, withMessageSpan);
  const [spans] = await Promise.all([publishTo(1), readTwo('a', graphql.subscribe)]);
  expect(runs).toEqual(spans.map((span) => ['a', span]));
});

test.each([
  ['createSubscribe', () => ({ subscribe: createSubscribe() })],
  ['no subscribe option', () => ({})],
])("under useServer with %s, a resolver has its message's span", async (_, options) => {
  const { schema, runs, publishTo } = setUp();
  const sockets = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  await once(sockets, 'listening');
  const server = useServer({ schema, ...options() }, sockets);
  const url = `ws://127.0.0.1:${(sockets.address() as AddressInfo).port}`;
  const client = createClient({ url, webSocketImpl: WebSocket });
  onTestFinished(async () => {
    await client.dispose();
    await server.dispose();
  });
  const results = client.iterate({ query });
  const [spans] = await Promise.all([publishTo(1), results.next().then(() => results.next())]);
  expect(runs.map(([, span]) => span)).toEqual(spans);
});
