import { once } from 'node:events';
import { createServer } from 'node:http';
import { buildSchema } from 'graphql';
import { createClient as createSseClient } from 'graphql-sse';
import { createClient } from 'graphql-ws';
import { createSchema, createYoga } from 'graphql-yoga';
import { describe, expect, it, onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { until } from '../../devkit/until';
import { MemoryPubSub, RedisPubSub, withFilter } from '../../src';
import { useServer } from '../../src/graphql-ws';
import { createHandler, useRealtime } from '../../src/http';
import { createPresence } from '../../src/presence';
import { interrupt } from '../../src/subscription/interruption';
import { deferred } from '../../src/util/promises';
import { range } from '../support/messages';
import { afterWrites, follow, idsOf, join, KEY, ownRedis, records } from './rig';

/** Longer than any test, so a member that leaves hasn't waited for it. */
const LONG = 120_000;
const ROOMS = ['plain', 'filtered', 'generator'];
const schema = buildSchema('type Query { ok: Int } type Subscription { room(name: String!): Int }');

function engineOn(redis, linger = LONG) {
  const pubsub = redis ? new RedisPubSub({ connection: redis.url }) : new MemoryPubSub();
  onTestFinished(() => pubsub.close().then(() => {}));
  return { pubsub, presence: createPresence(pubsub, { ttl: 4000, linger }) };
}

async function serve(redis, { linger = LONG, expiresAt = () => Infinity, ...more }: any = {}) {
  const { pubsub, presence } = engineOn(redis, linger);
  function room({ name }) {
    const watch = () => presence.watch(name, { as: { id: 'ada' } });
    if (name === 'filtered') return withFilter(watch, () => true)();
    if (name === 'plain') return watch();
    return (async function* () {
      for await (const result of watch()) yield result;
    })();
  }
  const guard = () => ({ tags: 'ada', expiresAt: expiresAt() });
  const options = { schema, pubsub, guard, roots: { subscription: { room } }, ...more };
  const streams = createHandler(options);
  const http = createServer(streams).listen(0, '127.0.0.1');
  const sockets = useServer(options, new WebSocketServer({ server: http }));
  await once(http, 'listening');
  onTestFinished(async () => {
    await Promise.all([sockets.dispose(), streams.dispose()]);
    http.close().closeAllConnections();
  });
  async function stop() {
    await Promise.all([sockets.drain(), streams.drain()]);
    await pubsub.close();
  }
  return { pubsub, stop, address: `127.0.0.1:${(http.address() as any).port}` };
}

/** Ada's client, in every room. Each reconnect waits for `next`, which gives the server to go to. */
function connect(transport: string, server, next: () => Promise<any> = () => new Promise(() => {})) {
  const retry = async () => void (server = await next());
  const client =
    transport === 'WebSockets'
      ? createClient({ url: () => `ws://${server.address}`, webSocketImpl: WebSocket, retryWait: retry })
      : createSseClient({ url: () => `http://${server.address}`, retry });
  const query = 'subscription ($name: String!) { room(name: $name) }';
  const sink = { next() {}, error() {}, complete() {} };
  const stops = ROOMS.map((name) => client.subscribe({ query, variables: { name } }, sink));
  const leave = () => stops.splice(0).forEach((stop) => stop());
  onTestFinished(leave);
  return leave;
}

function observe(redis) {
  const { presence } = engineOn(redis);
  const watchers = ROOMS.map((name) => follow(presence.watch(name)));
  return {
    see: (...ids: string[]) => Promise.all(watchers.map((watcher) => watcher.sees(...ids))),
    left: () => watchers.flatMap((watcher) => watcher.left()),
    /** Waits until the watchers have been given all that has happened so far. */
    async catchUp() {
      const markers = await Promise.all(ROOMS.map((name) => join(presence, name, 'marker')));
      await this.see('ada', 'marker');
      for (const marker of markers) await marker.return();
      await this.see('ada');
    },
  };
}

const lingering = async (redis) => (await records(redis, 'm')).filter((text) => text.includes('\tlinger'));
const untilLingering = (redis, count: number) =>
  until(async () => (await lingering(redis)).length === count, `${count} lingering members`);

describe.each(['WebSockets', 'SSE'])('over %s', (transport) => {
  it('a token refresh causes no leave, and a revocation after it leaves at once', async () => {
    const redis = await ownRedis();
    const observer = observe(redis);
    let lifetime = 1500;
    const server = await serve(redis, { expiresAt: () => Date.now() + lifetime });
    const back = deferred<any>();
    connect(transport, server, () => (lifetime === Infinity ? new Promise(() => {}) : back.promise));
    await untilLingering(redis, 3);
    await observer.catchUp();
    lifetime = Infinity;
    back.resolve(server);
    await untilLingering(redis, 0);
    await observer.catchUp();
    expect(observer.left()).not.toContain('ada');
    await server.pubsub.revoke('ada');
    await observer.see();
  });

  it("a rolling deploy causes no leave, and the client's own departure leaves at once", async () => {
    const redis = await ownRedis();
    const observer = observe(redis);
    let server = await serve(redis);
    let back = deferred<any>();
    const leave = connect(transport, server, () => back.promise);
    await observer.see('ada');
    for (const more of [{ scope: () => 'all' }, {}]) {
      back = deferred<any>();
      await server.stop();
      expect(await lingering(redis)).toHaveLength(3);
      await observer.catchUp();
      back.resolve((server = await serve(redis, more)));
      await untilLingering(redis, 0);
    }
    await observer.catchUp();
    expect(observer.left()).not.toContain('ada');
    leave();
    await observer.see();
  });

  it("one who doesn't come back leaves after linger, though its server has gone", async () => {
    const redis = await ownRedis();
    const observer = observe(redis);
    const server = await serve(redis, { linger: 700 });
    connect(transport, server);
    await observer.see('ada');
    const began = Date.now();
    await server.stop();
    await observer.see();
    expect(Date.now() - began).toBeGreaterThanOrEqual(700);
    expect(await records(redis, 'o')).toEqual([]);
  });
});

it("a member lingers when Yoga's own event stream is drained", async () => {
  const { presence } = engineOn(undefined);
  const realtime = useRealtime({});
  const room = { subscribe: () => presence.watch('room', { as: { id: 'ada' } }), resolve: () => 1 };
  const typeDefs = 'type Query { ok: Int } type Subscription { room: Int }';
  const yoga = createYoga({
    schema: createSchema({ typeDefs, resolvers: { Subscription: { room } } }),
    plugins: [realtime],
  });
  const response = await yoga.fetch('http://localhost/graphql?query=subscription{room}', {
    headers: { accept: 'text/event-stream' },
  });
  await until(async () => (await presence.count('room')) === 1);
  await Promise.all([response.text(), realtime.drain()]);
  expect(await presence.count('room')).toBe(1);
});

const cutOff = (members) => interrupt(() => members.forEach((member) => void member.return()));

describe.each(['Redis', 'memory'])('on %s', (store) => {
  const start = async (linger?: number) => engineOn(store === 'Redis' && (await ownRedis()), linger).presence;

  it('a member that lingers keeps its data and counts once, until it is back with new data', async () => {
    const presence = await start();
    cutOff([await join(presence, 'room', 'ada', 'old')]);
    expect(await presence.list('room')).toEqual([{ id: 'ada', data: 'old' }]);
    expect(await presence.count('room')).toBe(1);
    const again = await join(presence, 'room', 'ada', 'new');
    expect(await presence.list('room')).toEqual([{ id: 'ada', data: 'new' }]);
    expect(await presence.count('room')).toBe(1);
    await again.return();
    expect([await presence.list('room'), await presence.count('room')]).toEqual([[], 0]);
  });

  it.each([0, 50])('a member is gone after a linger of %i, though nobody watches', async (linger) => {
    const presence = await start(linger);
    cutOff([await join(presence, 'room', 'ada')]);
    if (linger > 0) await until(async () => (await presence.count('room')) === 0);
    expect(await presence.list('room')).toEqual([]);
  });
});

it('an engine that closes in the same tick leaves only those who linger, and the key outlives them', async () => {
  const redis = await ownRedis();
  const { pubsub, presence } = engineOn(redis);
  const members = await Promise.all(range(1200).map((id) => join(presence, 'room', id)));
  await join(presence, 'room', 'open');
  cutOff(members);
  await pubsub.close();
  const ids = idsOf(await engineOn(redis).presence.list('room'));
  expect(ids).toEqual(range(1200).map(String).toSorted());
  expect(await redis.call('PTTL', KEY)).toBeGreaterThan(LONG / 2);
});

it('a member with a tab on another server leaves with that tab, and a full Redis lets one linger', async () => {
  const redis = await ownRedis();
  const [here, there] = [engineOn(redis).presence, engineOn(redis).presence];
  const tab = await join(there, 'room', 'ada');
  const members = [await join(here, 'room', 'ada'), await join(here, 'room', 'bob')];
  await afterWrites(redis, 1);
  await redis.call('CONFIG', 'SET', 'maxmemory', 1);
  cutOff(members);
  expect(await here.count('room')).toBe(2);
  await tab.return();
  expect(idsOf(await there.list('room'))).toEqual(['bob']);
});

it.each([-1, '5s', Infinity, NaN])('refuses a linger of %s', (linger) => {
  expect(() => createPresence(new MemoryPubSub(), { linger } as any)).toThrow(/linger.*0 to 300000/);
});
