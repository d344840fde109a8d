// Two servers run the packed package under Bun. Their clients are here, under Node.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cp, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createClient } from 'graphql-ws';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { fromConda } from '../../devkit/programs';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { type Relay, startRelay } from '../../devkit/relay';
import { until } from '../../devkit/until';
import { withResume } from '../../src/client';
import { range } from '../support/messages';
import { pack } from './pack';
import { createProject } from './project';

const APPLICATION = 'bun-application.mjs';

let temp: string;
let redis: RedisServer;
/** Lies between `second` and Redis. */
let relay: Relay;
let first: Server;
let second: Server;

type Server = Awaited<ReturnType<typeof startServer>>;

async function startServer(bun: string, cwd: string, name: string, { host, port }) {
  const child = spawn(bun, ['--no-install', APPLICATION, name, `redis://${host}:${port}`], { cwd });
  const printed = { out: '', errors: '' };
  child.stdout.on('data', (text) => (printed.out += text));
  child.stderr.on('data', (text) => (printed.errors += text));
  await until(() => printed.out.endsWith('\n') || printed.errors, `${name} to start`, 30_000);
  expect(printed.errors).toBe('');
  return { child, printed, url: `ws://127.0.0.1:${printed.out.trim()}` };
}

beforeAll(async () => {
  temp = await mkdtemp(join(tmpdir(), 'bun-'));
  redis = await startRedis();
  relay = await startRelay(redis);
  const [bun, project] = await Promise.all([
    fromConda({ names: ['bun'], conda: { spec: 'bun', folder: 'bun' } }),
    // Bun answers an import of `ws` with its own implementation, so that package isn't needed.
    pack(temp).then((tarball) =>
      createProject(join(temp, 'project'), [tarball, 'graphql@16', 'graphql-ws@6', 'dataloader@2']),
    ),
  ]);
  await cp(join(__dirname, APPLICATION), join(project, APPLICATION));
  first = await startServer(bun, project, 'first', redis);
  second = await startServer(bun, project, 'second', relay);
});

afterAll(async () => {
  for (const server of [first, second]) server?.child.kill('SIGKILL');
  await Promise.all([relay?.stop(), redis?.stop()]);
  await rm(temp, { recursive: true });
});

function clientOf({ url }: Server, connectionParams: Record<string, string> = { user: 'ada' }) {
  const ready = new Set<unknown>();
  const client = withResume(
    createClient({ url, connectionParams, webSocketImpl: WebSocket, retryAttempts: 0 }),
    {
      onReady: ({ query }) => void ready.add(query),
    },
  );
  onTestFinished(() => client.dispose());

  /** Starts an operation, and gives an array that collects its one field, and its errors. */
  function start(query: string) {
    const values: any[] = [];
    client.subscribe(
      { query },
      {
        next: ({ data, errors }) => values.push(errors ?? Object.values(data!)[0]),
        error: (error) => values.push(error),
        complete() {},
      },
    );
    return values;
  }

  return {
    start,
    ask: async (query: string) => (await got(start(query), 1))[0],
    async subscribe(selection: string) {
      const query = `subscription { ${selection} }`;
      const values = start(query);
      await until(() => ready.has(query), `${selection} to be ready`);
      return values;
    },
  };
}

const got = (values: any[], count: number) =>
  until(() => values.length >= count && values, `${count} values`);
const publish = async (topic: string, text: string) =>
  expect(await clientOf(first).ask(`mutation { publish(topic: "${topic}", text: "${text}") }`)).toBeNull();

/** A socket that has been acknowledged, and the messages that it gets from then on. */
async function bareSocket() {
  const socket = new WebSocket(first.url, 'graphql-transport-ws');
  onTestFinished(() => socket.terminate());
  const send = (message: object) => socket.send(JSON.stringify(message));
  await once(socket, 'open');
  send({ type: 'connection_init', payload: { user: 'ada' } });
  await once(socket, 'message');
  const messages: any[] = [];
  socket.on('message', (data: Buffer) => messages.push(JSON.parse(data.toString())));
  return { socket, send, messages };
}

test('the servers run on Bun', async () => {
  expect(await clientOf(first).ask('{ runtime }')).toMatch(/^Bun \d/);
});

test('an event crosses processes, and reaches each subscriber in its own async context', async () => {
  const users = ['ada', 'bob'];
  const selection = 'events(topic: "news") { text mappedFor resolvedFor }';
  const received = await Promise.all(users.map((user) => clientOf(second, { user }).subscribe(selection)));
  await publish('news', 'héllo');
  for (const [i, user] of users.entries()) {
    expect(await got(received[i], 1)).toEqual([{ text: 'héllo', mappedFor: user, resolvedFor: user }]);
  }
});

test('subscribers of one scope share an execution', async () => {
  const clients = ['ada', 'bob'].map((user) => clientOf(second, { user, team: 'one' }));
  const received = await Promise.all(clients.map((client) => client.subscribe('shared')));
  await publish('shared', 'once');
  for (const values of received) expect(await got(values, 1)).toEqual(['once']);
  expect(await clients[0].ask('{ executions }')).toBe(1);
});

test('a revocation on one server ends a subscription on the other', async () => {
  const values = await clientOf(second, { user: 'eve' }).subscribe('events(topic: "news") { text }');
  await clientOf(first).ask('mutation { revoke(user: "eve") }');
  expect(await got(values, 1)).toMatchObject([[{ extensions: { code: 'REVOKED' } }]]);
});

test('presence shows who joins on the other server', async () => {
  const rooms = clientOf(first).start('subscription { viewers }');
  expect(await got(rooms, 1)).toEqual([['ada']]);
  clientOf(second, { user: 'bob' }).start('subscription { viewers }');
  expect((await got(rooms, 2))[1]).toEqual(['ada', 'bob']);
});

test('the servers share a cache, and its invalidations', async () => {
  const [one, other] = [clientOf(first), clientOf(second)];
  expect(await one.ask('{ origin }')).toBe('first');
  await one.ask('mutation { publish(topic: "any", text: "a round trip, behind the write to the cache") }');
  expect(await other.ask('{ origin }')).toBe('first');
  await one.ask('mutation { invalidate }');
  expect(await other.ask('{ origin }')).toBe('second');
});

test('after a reconnect, a durable topic is replayed, and a plain one reports a gap and goes on', async () => {
  const client = clientOf(second);
  const orders = await client.subscribe('events(topic: "orders") { text }');
  const news = await client.subscribe('events(topic: "news") { text }');
  await publish('orders', 'before');
  await got(orders, 1);
  relay.vanish();
  await publish('orders', 'meanwhile');
  await publish('news', 'lost');
  relay.heal();
  relay.cut();
  await until(() => client.ask('{ gaps }'), 'a gap');
  await publish('orders', 'after');
  await publish('news', 'after');
  expect((await got(orders, 3)).map(({ text }) => text)).toEqual(['before', 'meanwhile', 'after']);
  expect(await got(news, 1)).toEqual([{ text: 'after' }]);
});

test('a burst of messages is answered in order, though the socket cannot pause', async () => {
  const { send, messages } = await bareSocket();
  for (const n of range(5000)) send({ type: 'ping', payload: { n } });
  expect((await got(messages, 5000)).map(({ payload }) => payload.n)).toEqual(range(5000));
});

test('a client that does not read is disconnected, and gets no message twice or out of order', async () => {
  const { socket, send, messages } = await bareSocket();
  socket.pause();
  send({ type: 'subscribe', id: '1', payload: { query: 'subscription { flood }' } });
  const observer = clientOf(first);
  await until(() => observer.ask('{ floodHasEnded }'), 'the subscription to end');
  socket.resume();
  await until(() => socket.readyState === socket.CLOSED, 'the socket to close');
  const numbers = messages.map(({ payload }) => parseInt(payload?.data.flood));
  expect(numbers).toEqual(range(numbers.length));
  expect(numbers.length).toBeGreaterThan(0);
  expect(numbers.length).toBeLessThan(400);
});

test('each process drains its sockets and exits by itself, having printed no error', async () => {
  const { socket } = await bareSocket();
  const closed = once(socket, 'close');
  for (const { child, printed } of [first, second]) {
    child.stdin.end();
    await until(() => child.exitCode !== null, 'the process to exit', 20_000);
    expect([child.exitCode, printed.errors]).toEqual([0, '']);
  }
  expect((await closed)[0]).toBe(1012);
});
