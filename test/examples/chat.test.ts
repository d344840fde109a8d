import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createClient } from 'graphql-ws';
import { connectAsync } from 'mqtt';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { startBroker } from '../../devkit/mqtt-broker';
import { startRedis } from '../../devkit/redis-server';
import { isRunning, ROOT } from '../../devkit/run';
import { until } from '../../devkit/until';
import { withResume } from '../../src/client';

const ARRIVED = /A's subscriber received: .*"text":"Hello from the other server","via":"B"/;

const TSCONFIG = 'examples/tsconfig.json';
const AS_NPM_START = [require.resolve('tsx/cli'), '--tsconfig', TSCONFIG];
/** This spares each of the demo's processes the loader thread of tsx's command, which takes a second to start. */
const QUICKLY = ['--require', 'tsx/cjs'];

/** Runs the demo in a process group of its own, as a terminal would. */
function startDemo(args, env = {}, launcher = QUICKLY) {
  const child = spawn(process.execPath, [...launcher, 'examples/chat/main.ts', ...args], {
    cwd: ROOT,
    detached: true,
    env: { ...process.env, TSX_TSCONFIG_PATH: TSCONFIG, ...env },
  });
  const demo = {
    output: '',
    exitCode: once(child, 'close').then(([code]) => code),
    signal: (signal) => process.kill(-child.pid!, signal),
    pids: () => [...demo.output.matchAll(/\(pid (\d+)\)/g)].map((match) => Number(match[1])),
    serving: () => until(() => demo.output.includes('Ctrl-C'), 'the demo to serve', 40_000),
  };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (demo.output += text));
  onTestFinished(() => {
    if (child.exitCode === null && child.signalCode === null) demo.signal('SIGKILL');
  });
  return demo;
}

async function survivors(pids: number[]) {
  const running = await Promise.all(pids.map(isRunning));
  return pids.filter((_, i) => running[i]);
}

/** A user of the page's room, on one of the demo's servers. */
function userOn(demo, server: 'A' | 'B', name: unknown) {
  const url = new RegExp(`Server ${server} is at (\\S+)`).exec(demo.output)![1]!;
  const client = createClient({
    url,
    webSocketImpl: WebSocket,
    connectionParams: { name },
    lazy: false,
    retryAttempts: 0,
    onNonLazyError() {},
  });
  onTestFinished(() => client.dispose());
  return {
    ask: async (query: string) => (await client.iterate({ query }).next()).value,
    disconnect: () => client.dispose(),
    /** Subscribes to a field, and waits until the server has confirmed or refused that. */
    async follow(field: string) {
      const seen = { values: [] as unknown[], isReady: false, code: undefined as unknown };
      withResume(client, { onReady: () => (seen.isReady = true) }).subscribe(
        { query: `subscription { value: ${field} }` },
        {
          next: ({ data }) => seen.values.push(data!.value),
          error: (errors: any) => (seen.code = errors[0]?.extensions?.code),
          complete() {},
        },
      );
      await until(() => seen.isReady || seen.code, `an answer to ${field}`);
      return seen;
    },
  };
}

async function redisWithPassword() {
  const redis = await startRedis({ args: ['--requirepass', 'right-secret'] });
  onTestFinished(() => redis.stop());
  return redis;
}

test('--check starts Redis and two server processes, shows the message and exits', async () => {
  const demo = startDemo(['--check'], {}, AS_NPM_START);
  expect(await demo.exitCode, demo.output).toBe(0);
  expect(demo.output).toMatch(ARRIVED);
  expect(new Set(demo.pids()).size).toBe(3);
  expect(await survivors(demo.pids())).toEqual([]);
});

test('uses the server at REDIS_URL, leaves it running and keeps its password out of the output', async () => {
  const redis = await redisWithPassword();
  const demo = startDemo(['--check'], { REDIS_URL: `redis://:right-secret@${redis.host}:${redis.port}` });
  expect(await demo.exitCode, demo.output).toBe(0);
  expect(demo.output).toMatch(ARRIVED);
  expect(demo.output).not.toMatch(/Started Redis|right-secret/);
  expect(await redis.call('INFO', 'commandstats')).toContain('cmdstat_xadd:calls=1,');
});

test('--check fails, and does not fall back, when the server at REDIS_URL refuses it', async () => {
  const redis = await redisWithPassword();
  const demo = startDemo(['--check'], { REDIS_URL: `redis://:wrong-secret@${redis.host}:${redis.port}` });
  expect(await demo.exitCode, demo.output).toBe(1);
  expect(demo.output).toContain('The demo failed');
  expect(demo.output).not.toMatch(/MemoryPubSub|wrong-secret/);
  expect(await survivors(demo.pids())).toEqual([]);
});

test('runs in one process on MemoryPubSub, and says so, when there is no Redis to be had', async () => {
  const empty = await mkdtemp(join(tmpdir(), 'no-programs-'));
  onTestFinished(() => rm(empty, { recursive: true }));
  const env = { PATH: empty, CONDA_CACHE_DIR: empty, REDIS_SERVER_BIN: '', NO_CONTAINERS: '1' };
  const demo = startDemo(['--check'], env);
  expect(await demo.exitCode, demo.output).toBe(0);
  expect(demo.output).toMatch(/WITHOUT Redis.*one process.*MemoryPubSub/);
  expect(demo.output).toMatch(ARRIVED);
  expect(demo.pids()).toEqual([]);
});

test('--mqtt runs on an embedded broker', async () => {
  const demo = startDemo(['--check', '--mqtt']);
  expect(await demo.exitCode, demo.output).toBe(0);
  expect(demo.output).toMatch(ARRIVED);
  expect(demo.output).toContain('embedded MQTT broker');
  expect(demo.output).not.toContain('Redis');
  expect(await survivors(demo.pids())).toEqual([]);
});

test('--mqtt uses the broker at MQTT_URL', async () => {
  const broker = await startBroker();
  onTestFinished(() => broker.stop());
  const witness = await connectAsync(broker.url);
  onTestFinished(() => witness.endAsync());
  const topics: string[] = [];
  await witness.on('message', (topic) => topics.push(topic)).subscribeAsync('#');

  const demo = startDemo(['--check', '--mqtt'], { MQTT_URL: broker.url });
  expect(await demo.exitCode, demo.output).toBe(0);
  expect(demo.output).toMatch(ARRIVED);
  // The engine has topics of its own too, which its guards use.
  await expect
    .poll(() => new Set(topics.filter((topic) => !topic.includes('__durable:'))))
    .toEqual(new Set(['chat-example:room.lobby']));
});

test('keeps serving until Ctrl-C, which leaves no process', async () => {
  const demo = startDemo([], {}, AS_NPM_START);
  await demo.serving();
  const client = createClient({
    url: /Server B is at (\S+)/.exec(demo.output)![1]!,
    webSocketImpl: WebSocket,
  });
  expect((await client.iterate({ query: '{ server }' }).next()).value).toEqual({ data: { server: 'B' } });
  await client.dispose();
  expect(await survivors(demo.pids())).toHaveLength(3);

  demo.signal('SIGINT');
  await demo.exitCode;
  await expect.poll(() => survivors(demo.pids()), { timeout: 10_000 }).toEqual([]);
  expect(demo.output.trimEnd()).toMatch(/Press Ctrl-C to stop\.$/);
});

test('members see who is present and who types, and one removes another who is on the other server', async () => {
  const demo = startDemo([]);
  await demo.serving();
  const JOIN = 'mutation { join(room: "page") }';
  const MESSAGES = 'messageSent(room: "page") { text }';
  const PRESENT = 'present(room: "page") { name }';
  const TYPING = 'typingChanged(room: "page") { user isTyping }';
  const send = (text) => `mutation { send(room: "page", text: "${text}", key: "${text}") { id } }`;
  const setTyping = (isTyping) => `mutation { setTyping(room: "page", isTyping: ${isTyping}) }`;
  const remove = (user) => `mutation { remove(room: "page", user: "${user}") }`;
  const eventually = (read) => expect.poll(read, { timeout: 10_000 });
  const [alice, bob, carol] = [
    userOn(demo, 'A', 'Alice'),
    userOn(demo, 'B', 'Bob'),
    userOn(demo, 'B', 'Carol'),
  ];
  for (const user of [alice, bob, carol]) await user.ask(JOIN);
  for (const name of [undefined, ' ', 7, 'x'.repeat(25)]) {
    expect((await userOn(demo, 'A', name).ask(JOIN)).errors[0].message).toBe('A name has 1 to 24 characters');
  }

  const present = await alice.follow(PRESENT);
  const names = () => (present.values.at(-1) as { name: string }[] | undefined)?.map(({ name }) => name);
  await Promise.all([bob.follow(PRESENT), carol.follow(PRESENT)]);
  await eventually(names).toEqual(['Alice', 'Bob', 'Carol']);

  // A burst from one typist is thinned out, ends with its last value, and doesn't hide the other typist.
  const typing = await bob.follow(TYPING);
  const burst = (count) => Array.from({ length: count }, () => alice.ask(setTyping(true)));
  await Promise.all([...burst(10), bob.ask(setTyping(true))]);
  await carol.ask(setTyping(true));
  await Promise.all([...burst(10), alice.ask(setTyping(false))]);
  await eventually(() => typing.values).toContainEqual({ user: 'Alice', isTyping: false });
  await eventually(() => typing.values).toContainEqual({ user: 'Carol', isTyping: true });
  expect(typing.values).not.toContainEqual({ user: 'Bob', isTyping: true });
  expect(typing.values.length).toBeLessThan(15);

  const [toBob, toCarol] = [await bob.follow(MESSAGES), await carol.follow(MESSAGES)];
  await alice.ask(send('before'));
  await eventually(() => toBob.values).toEqual([{ text: 'before' }]);
  expect(await alice.ask(remove(' Bob '))).toEqual({ data: { remove: true } });
  await alice.ask(send('after'));
  await eventually(() => toCarol.values).toEqual([{ text: 'before' }, { text: 'after' }]);
  await eventually(() => [toBob.code, typing.code]).toEqual(['REVOKED', 'REVOKED']);
  expect(toBob.values).toEqual([{ text: 'before' }]);
  await eventually(names).toEqual(['Alice', 'Carol']);
  const changesSoFar = present.values.length;
  for (const field of [MESSAGES, TYPING, PRESENT]) {
    const refused = await bob.follow(field);
    await eventually(() => refused.code).toBe('REVOKED');
  }
  for (const query of [send('no'), setTyping(true), remove('Alice'), '{ messages(room: "page") { id } }']) {
    expect((await bob.ask(query)).errors[0].extensions.code).toBe('FORBIDDEN');
  }

  await carol.disconnect();
  await eventually(names).toEqual(['Alice']);
  // The refused subscription didn't put Bob on the list, even for a moment.
  expect(present.values.slice(changesSoFar).flat()).not.toContainEqual({ name: 'Bob' });

  expect((await bob.ask(JOIN)).errors[0].extensions.code).toBe('FORBIDDEN');
  await bob.ask('mutation { join(room: "page", again: true) }');
  const rejoined = await bob.follow(MESSAGES);
  await bob.ask(send('back'));
  await eventually(() => rejoined.values).toEqual([{ text: 'back' }]);
  demo.signal('SIGINT');
  await demo.exitCode;
});

test('messages that outwait Redis are stored once, and shown in order even if their server has died', async () => {
  const redis = await startRedis({ args: ['--appendonly', 'yes'] });
  onTestFinished(() => redis.stop());
  const demo = startDemo([], { REDIS_URL: redis.url });
  await demo.serving();
  const [alice, bob] = [userOn(demo, 'A', 'Alice'), userOn(demo, 'B', 'Bob')];
  for (const user of [alice, bob]) await user.ask('mutation { join(room: "page") }');
  const send = (user, text, key = text) =>
    user.ask(`mutation { send(room: "page", text: "${text}", key: "${key}") { id replyId } }`);
  const toBob = await bob.follow('messageSent(room: "page") { text }');

  await redis.shutdown();
  const first = await send(alice, '/story');
  expect(first.errors).toBeUndefined();
  expect(await send(alice, '/story')).toEqual(first);
  // A key is its author's own.
  await send(bob, 'Bob’s', '/story');
  const numbers = Array.from({ length: 198 }, (_, i) => `${i}`);
  await Promise.all(numbers.map((text) => send(alice, text)));
  expect((await send(alice, 'one too many')).errors[0].message).toMatch(/^Too many messages/);
  expect((await send(alice, 'no key', '')).errors[0].message).toBe('A key has 1 to 50 characters');
  await until(() => demo.output.includes('Server B will publish again'), 'a publish to time out', 30_000);
  process.kill(Number(/Server A .*pid (\d+)/.exec(demo.output)![1]), 'SIGKILL');
  await redis.start();

  const expected = ['/story', 'Bob’s', ...numbers].map((text) => ({ text }));
  await expect.poll(() => toBob.values, { timeout: 20_000 }).toEqual(expected);
  expect((await bob.ask('{ messages(room: "page") { text } }')).data.messages).toEqual(expected);
  demo.signal('SIGINT');
  await demo.exitCode;
}, 90_000);

test('the page and the sockets refuse other sites, and the server refuses an overlong message', async () => {
  const demo = startDemo([]);
  await demo.serving();
  const page = new URL(/Open (\S+)/.exec(demo.output)![1]!);
  const socketUrl = /Server A is at (\S+)/.exec(demo.output)![1]!;
  // These names only travel in headers: every request goes to the demo's own ports.
  const foreign = [
    { origin: 'http://other.invalid' },
    { origin: 'null' },
    { origin: page.origin, host: 'other.invalid' },
  ];
  const ask = async (method, path, headers) => {
    const [response] = await once(request(new URL(path, page), { method, headers }).end(), 'response');
    return response.resume();
  };

  expect(page.hostname).toBe('127.0.0.1');
  expect((await ask('GET', '/', {})).headers['content-security-policy']).toContain("default-src 'none'");
  expect((await ask('GET', '/main.ts', {})).statusCode).toBe(404);
  expect((await ask('GET', '/restart-redis', {})).statusCode).toBe(404);
  expect((await ask('POST', '/restart-redis', {})).statusCode).toBe(403);
  for (const headers of foreign) {
    expect((await ask('GET', '/config.json', headers)).statusCode).toBe(403);
    expect((await ask('POST', '/restart-redis', headers)).statusCode).toBe(403);
    expect((await ask('OPTIONS', socketUrl.replace('ws:', 'http:'), headers)).statusCode).toBe(403);
    const socket = new WebSocket(socketUrl, 'graphql-transport-ws', { headers });
    await expect(once(socket, 'open')).rejects.toThrow('403');
  }

  const client = createClient({ url: socketUrl, webSocketImpl: WebSocket });
  for (const text of [' ', 'x'.repeat(281)]) {
    const query = `mutation { send(room: "page", text: "${text}", key: "1") { id } }`;
    const { value } = await client.iterate({ query }).next();
    expect(value.errors[0].message).toBe('A message has 1 to 280 characters');
  }
  await client.dispose();
  demo.signal('SIGINT');
  await demo.exitCode;
});
