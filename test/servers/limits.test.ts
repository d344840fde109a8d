// The limits of useServer at their defaults, in a process with a 512 MB heap, beside a client that must miss nothing.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join as joinPath } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { ROOT } from '../../devkit/run';
import { until } from '../../devkit/until';
import { COSTLY, MIB, times } from '../graphql-ws/costly-requests';
import { range } from '../support/messages';

const MAX_STALL_MS = 200;
const PATIENCE_MS = 100_000;
const LARGEST = 'x'.repeat(4 * MIB - 1000);
const tick = (topic: string) => `subscription ($v: JSON) { tick(topic: "${topic}", json: $v) { n text } }`;

type Client = Awaited<ReturnType<typeof open>>;

async function open(url: string, params?: object) {
  const socket = new WebSocket(url, 'graphql-transport-ws');
  onTestFinished(() => socket.terminate());
  const closed = new Promise<number>((resolve) => socket.on('close', resolve).on('error', () => {}));
  const send = (message: object) => socket.send(JSON.stringify(message));
  await once(socket, 'open');
  send({ type: 'connection_init', payload: params });
  await Promise.race([new Promise((resolve) => socket.once('message', resolve)), closed]);
  let count = 0;
  const subscribe = (query: string, variables?: object) =>
    send({ id: String(++count), type: 'subscribe', payload: { query, variables } });
  /** Resolves when the server has handled everything that was sent so far, or has closed the socket. */
  const sync = () =>
    new Promise((resolve) => {
      socket.on('message', (data: Buffer) => data.length === 15 && resolve(undefined));
      send({ type: 'ping' });
      void closed.then(resolve);
    });
  return { socket, closed, send, subscribe, sync };
}

async function startServer(options = {}) {
  const child = fork(joinPath(ROOT, 'test/servers/limited-server.ts'), [JSON.stringify(options)], {
    execArgv: ['--import', 'tsx', '--max-old-space-size=512'],
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  let log = '';
  child.stderr!.on('data', (chunk) => (log = (log + chunk).slice(-4000)));
  const died = new Promise<never>((_, reject) =>
    child.on('exit', () => reject(new Error(`It died: ${log}`))),
  );
  died.catch(() => {});
  const answer = async () => (await Promise.race([once(child, 'message'), died]))[0];
  const url = `ws://127.0.0.1:${await answer()}`;
  const report = () => (child.send({}), answer());

  const healthy = await open(url);
  const ticks: number[] = [];
  healthy.socket.on('message', (data: Buffer) => ticks.push(JSON.parse(String(data)).payload.data.tick.n));
  healthy.subscribe(tick('healthy'));
  await until(() => ticks.length > 0, 'the first tick', PATIENCE_MS);

  return {
    open: (params?: object) => open(url, params),
    publish: (topic: string, bytes: number) => child.send({ topic, bytes }),
    until: (condition: (seen) => boolean) =>
      until(async () => condition(await report()), String(condition), PATIENCE_MS),
    /** Checks that the server has stood, and that the healthy client has had every tick. */
    async verdict() {
      const { ticks: published } = await report();
      await until(() => ticks.at(-1)! > published + 5 || healthy.socket.readyState !== WebSocket.OPEN);
      expect(healthy.socket.readyState).toBe(WebSocket.OPEN);
      expect(ticks).toEqual(range(ticks.length).map((n) => n + ticks[0]!));
      const seen = await report();
      expect(seen.stallMs).toBeLessThan(MAX_STALL_MS);
      expect(seen.memoryBytes).toBeLessThan(512 * MIB);
      return seen;
    },
  };
}

test('no document or variable within the limits stalls the server', async () => {
  const server = await startServer();
  for (const [name, [answer, payload]] of Object.entries(COSTLY)) {
    const client = await server.open();
    const { query, variables } = payload();
    client.subscribe(query, variables);
    const [data] = await once(client.socket, 'message');
    expect(String(data).includes(answer), `${name}: ${String(data).slice(0, 200)}`).toBe(true);
    client.socket.close();
  }
  await server.verdict();
});

test.each([{}, { shares: true }, { isStock: true }])(
  'an event for the most aliases of a failing field does not stall a server with %o',
  async (options) => {
    const server = await startServer(options);
    const client = await server.open();
    client.subscribe(`subscription { tick(topic: "own") { ${times(1000, (n) => `f${n}:broken`)} } }`);
    await server.until(({ subscriptions }) => subscriptions === 2);
    server.publish('own', 0);
    const [data] = await once(client.socket, 'message');
    expect(JSON.parse(String(data)).payload.errors).toHaveLength(1000);
    await server.verdict();
  },
);

test('ten times maxRequestBytes and maxTokens are refused, compressed or not', async () => {
  const server = await startServer({ compresses: true });
  const init = JSON.stringify({ type: 'connection_init', payload: { token: 'x'.repeat(40 * MIB) } });
  for (const compress of [false, true]) {
    const client = await server.open();
    client.socket.send(init, { compress });
    expect(await client.closed).toBe(1009);
  }
  const client = await server.open();
  client.subscribe(`{${'a '.repeat(200_000)}}`);
  expect(String(await once(client.socket, 'message'))).toContain('too many tokens');
  expect((await server.verdict()).memoryBytes).toBeLessThan(150 * MIB);
});

test.each([false, true])(
  'clients that never read have about 4 MiB unsent, with sharing %s',
  async (shares) => {
    const server = await startServer({ shares });
    const [subscriber, asker, pinger] = [await server.open(), await server.open(), await server.open()];
    for (const _ of range(5000)) subscriber.subscribe(tick('large'));
    await subscriber.sync();
    for (const { socket } of [subscriber, asker, pinger]) socket.pause();
    server.publish('large', 200_000);
    for (const _ of range(2500)) asker.subscribe('{ large }');
    for (const _ of range(40_000)) pinger.send({ type: 'ping', payload: { text: 'x'.repeat(100) } });
    await server.until(({ now }) => now.bufferedBytes > 8 * MIB + 100_000);
    const seen = await server.verdict();
    expect(seen.now.sockets).toBe(4);
    expect(seen.bufferedBytes).toBeLessThan(13 * MIB);
    expect(seen.memoryBytes).toBeLessThan(200 * MIB);
  },
);

test('ten times maxBufferedBytes closes the clients that hold it', async () => {
  const server = await startServer({ maxBufferedBytes: 32 * MIB });
  for (const n of range(46)) {
    const client = await server.open();
    client.subscribe(tick(`own${n}`));
    await client.sync();
    client.socket.pause();
    server.publish(`own${n}`, 7 * MIB);
  }
  await server.until(({ subscriptions }) => subscriptions <= 5);
  // Evicted clients may keep another 32 MiB while they have a chance to read why.
  expect((await server.verdict()).bufferedBytes).toBeLessThan((32 + 32 + 7) * MIB);
});

test('ten times maxRetainedBytes closes the clients that hold it', async () => {
  const server = await startServer({ maxRetainedBytes: 16 * MIB });
  for (const _ of range(40)) {
    const client = await server.open();
    client.subscribe(tick('quiet'), { v: LARGEST });
    await client.sync();
  }
  expect((await server.verdict()).subscriptions).toBe(3);
});

/** What a member of the crowd does. `n` makes its texts its own. */
const HABITS: ((client: Client, n: number) => unknown)[] = [
  (client) => (range(3).forEach(() => client.subscribe(tick('quiet'), { v: LARGEST })), client.sync()),
  (client) => {
    const v = range(30_000).map(() => []);
    for (const _ of range(5)) client.subscribe(tick('quiet'), { v });
    return client.sync();
  },
  (client, n) => {
    for (const m of range(2))
      client.subscribe(
        `subscription { tick(topic: "quiet", json: [${times(15_000, String)}]) { ${times(1000, (k) => `f${n}_${m}_${k}:n`)} } }`,
      );
    return client.sync();
  },
  (client) => (range(3000).forEach(() => client.subscribe(tick('quiet'))), client.sync()),
  (client) => (client.subscribe('query ($v: JSON) { slow(json: $v) }', { v: LARGEST }), client.sync()),
  (client) => client.socket.send(LARGEST, { fin: false }),
  (client) => (client.socket.pause(), range(1000).forEach(() => client.subscribe('{ large }'))),
  (client) => (
    client.socket.pause(),
    range(4).forEach(() => client.send({ type: 'ping', payload: { LARGEST } }))
  ),
  (client) => (range(20_000).forEach(() => client.socket.pong()), client.sync()),
  async (client) => {
    for (const _ of range(200)) client.subscribe(tick('large'));
    await client.sync();
    client.socket.pause();
  },
];

test('one event for many subscriptions on many sockets is spread over turns', async () => {
  const server = await startServer();
  const clients = await Promise.all(range(30).map(() => server.open()));
  for (const client of clients) for (const _ of range(400)) client.subscribe(tick('large'));
  await Promise.all(clients.map((client) => client.sync()));
  for (const { socket } of clients) socket.pause();
  server.publish('large', 200_000);
  await server.until(({ now }) => now.bufferedBytes >= 30 * 4 * MIB);
  await server.verdict();
});

test('a crowd that floods, stalls and sends the largest legal input leaves the server standing', async () => {
  const server = await startServer({ shares: true });
  const member = fc.record({ habit: fc.nat(HABITS.length - 1), hasLargeParams: fc.boolean() });
  const crowd = fc.sample(fc.noBias(member), { seed: 19, numRuns: 60 });
  const clients: Client[] = [];
  await Promise.all(
    crowd.map(async ({ habit, hasLargeParams }, n) => {
      const client = await server.open(hasLargeParams ? { LARGEST } : undefined);
      clients.push(client);
      await HABITS[habit]!(client, n);
      if (n % 8 === 0) server.publish('large', 200_000);
    }),
  );
  await server.verdict();
  for (const { socket } of clients) socket.terminate();
  await server.until(({ now, subscriptions }) => now.sockets === 1 && subscriptions === 1);
  expect(await Promise.all(clients.map(({ closed }) => closed))).toContain(1013);
  await server.verdict();
});
