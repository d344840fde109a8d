// Runs the server and the client of docs/production.md as they stand, under the page's own ACL.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createClient } from 'graphql-ws';
import { SignJWT } from 'jose';
import { expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket } from 'ws';
import { reservePort } from '../../devkit/ports';
import { ROOT, run } from '../../devkit/run';
import { until } from '../../devkit/until';
import { RedisPubSub } from '../../src';
import { idsOf, ownRedis } from '../presence/rig';
import { wholeAcl } from '../support/acl';
import { read, samplesOf } from '../support/samples';

const PAGE = 'docs/production.md';
const HOST = '127.0.0.1';
const SECRET = 'a secret that only this test uses';
const WAIT_MS = 30_000;

/** What the page leaves to its reader. A removed member has a file beside the server's. */
const APPLICATION = `
  import * as fs from 'node:fs';
  const fileOf = (id) => __dirname + '/removed-' + id;
  Object.assign(globalThis, {
    secret: Buffer.from(${JSON.stringify(SECRET)}),
    isMember: async ({ sub }) => !fs.existsSync(fileOf(sub)),
    saveIssue: async () => {},
    deleteMember: async (_, id) => fs.writeFileSync(fileOf(id), ''),
  });`;

const sign = (user: string, expiry = '1h', secret = SECRET) =>
  new SignJWT({ team: 'acme' })
    .setProtectedHeader({ alg: 'HS256' })
    .setSubject(user)
    .setExpirationTime(expiry)
    .sign(Buffer.from(secret));

/** Writes a sample into a new folder inside the checkout, where it finds its node_modules. */
async function writeSample(heading: string, prelude: string) {
  await mkdir(join(ROOT, '.cache'), { recursive: true });
  const folder = await mkdtemp(join(ROOT, '.cache/production-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  const file = join(folder, 'sample.ts');
  const { code } = samplesOf(PAGE).find((sample) => sample.heading === heading)!;
  const source = code
    .replace(/^declare .*/gm, '')
    .replace(/(?<=from ')graphql-redis-pubsub/g, join(ROOT, 'src'));
  await writeFile(file, prelude + source);
  return file;
}

/** Each client keeps the values that it is given here, so several can run at once. */
async function importClient(declared: object) {
  vi.stubGlobal('WebSocket', WebSocket).stubGlobal('declared', declared);
  onTestFinished(() => void vi.unstubAllGlobals());
  return (await import(await writeSample('The client', 'const { url, fetchToken, refetch } = declared;')))
    .client;
}

async function startFleet() {
  const redis = await ownRedis();
  await redis.call('ACL', ...wholeAcl());
  const file = await writeSample('The server', APPLICATION);
  const REDIS_URL = `redis://app:password@${redis.host}:${redis.port}`;

  async function start() {
    const { port, release } = await reservePort();
    onTestFinished(release);
    const env = { ...process.env, REDIS_URL, HOST, PORT: String(port) };
    const child = fork(file, { execArgv: ['--import', 'tsx'], env, silent: true });
    onTestFinished(() => void child.kill('SIGKILL'));
    let log = '';
    child.stderr!.on('data', (text) => (log += text));
    const address = `${HOST}:${port}`;
    const readiness = () =>
      fetch(`http://${address}/ready`).then(
        ({ status }) => status,
        () => log,
      );
    await expect.poll(readiness, { timeout: WAIT_MS }).toBe(200);
    return {
      address,
      readiness,
      /** Runs a mutation over server-sent events. */
      async mutate(field: string) {
        const response = await fetch(`http://${address}/graphql`, {
          method: 'POST',
          headers: {
            accept: 'text/event-stream',
            'content-type': 'application/json',
            authorization: `Bearer ${await sign('admin')}`,
          },
          body: JSON.stringify({ query: `mutation { ${field} }` }),
        });
        expect(await response.text()).toMatch(/data: \{"data":\{"\w+":null\}/);
      },
      async stop() {
        child.kill('SIGTERM');
        expect([await once(child, 'exit'), log]).toEqual([[0, null], '']);
      },
    };
  }
  return { redis, REDIS_URL, start };
}

/** The page's client for each user. A user's `server` stands for the load balancer's choice. */
async function openPages(users: Record<string, any>) {
  for (const [name, user] of Object.entries(users)) {
    Object.assign(user, { issues: [], rooms: [], closes: [], refetched: [], errors: [] });
    const client = await importClient({
      url: () => `ws://${user.server.address}/graphql`,
      fetchToken: async () => (await user.mayReturn, sign(name, user.expiries?.shift())),
      refetch: (operation) => user.refetched.push(operation),
    });
    onTestFinished(() => client.dispose().catch(() => {}));
    client.on('closed', ({ code, reason }) => user.closes.push(code === 4403 ? reason : code));
    const follow = (operationName: string, field: string, take) =>
      client.subscribe(
        { operationName, query: `subscription ${operationName} { ${field} }` },
        { next: ({ data }) => take(data), error: (error) => user.errors.push(error), complete() {} },
      );
    follow('Issues', 'issueAdded', ({ issueAdded }) => user.issues.push(issueAdded));
    follow('Members', 'members { id }', ({ members }) => user.rooms.push(idsOf(members).join()));
    await until(() => user.refetched.length >= 2, `${name}'s subscriptions`, WAIT_MS);
  }
}

it('loses no event and shows no leave in a token refresh and a rolling deploy, and ends a removed member', async () => {
  const { redis, REDIS_URL, start } = await startFleet();
  const [a, b, newA, newB] = await Promise.all([start(), start(), start(), start()]);
  const ada: any = { server: a, expiries: ['4s'] };
  const bob: any = { server: b };
  await openPages({ bob, ada });
  const published: string[] = [];
  async function publish(server, title: string) {
    await server.mutate(`addIssue(title: "${title}")`);
    published.push(title);
  }
  /** Keeps a user away from the close of their socket until an issue has been added. */
  async function interrupt(user, close: () => Promise<unknown>, through, title: string) {
    let letIn!: () => void;
    user.mayReturn = new Promise<void>((resolve) => (letIn = resolve));
    await close();
    await publish(through, title);
    letIn();
    await expect.poll(() => [ada.issues, bob.issues], { timeout: WAIT_MS }).toEqual([published, published]);
  }

  await interrupt(ada, () => until(() => ada.closes.length > 0, 'the expiry', WAIT_MS), b, 'in the refresh');
  [ada.server, bob.server] = [newA, newB];
  await interrupt(ada, a.stop, b, 'while A is replaced');
  await interrupt(bob, b.stop, newA, 'while B is replaced');
  expect([ada.closes, bob.closes]).toEqual([['EXPIRED', 1012], [1012]]);
  expect(new Set([...ada.rooms, ...bob.rooms.filter((room, index) => index > 0 || room !== 'bob')])).toEqual(
    new Set(['ada,bob']),
  );

  const operator = new RedisPubSub({ connection: REDIS_URL, prefix: 'app:', inspect: true });
  onTestFinished(() => operator.close().then(() => {}));
  const { subscriptions } = await operator.inspect({ tag: 'user:bob', topic: 'issue.acme' });
  expect(subscriptions.filter(({ state }) => state === 'live')).toHaveLength(1);

  await newA.mutate('removeMember(id: "bob")');
  await publish(newA, 'secret');
  await until(() => ada.issues.includes('secret') && ada.rooms.at(-1) === 'ada', 'Bob to leave', WAIT_MS);
  await until(() => bob.closes.length >= 3, "Bob's return to be refused", WAIT_MS);
  expect(bob.closes.slice(1, 3)).toEqual(['REVOKED', 'REVOKED']);
  expect(bob.issues).not.toContain('secret');
  for (const { errors, refetched } of [ada, bob])
    expect([errors, refetched.filter((name) => name === 'Issues')]).toEqual([[], ['Issues']]);

  // The log also shows what was refused and passed over.
  const refused = (await redis.call('ACL', 'LOG')).map((entry) => entry[entry.indexOf('object') + 1]);
  expect(refused.filter((name) => !name.startsWith('client'))).toEqual([]);
});

it('admits no bad token, and is not ready while Redis is full', async () => {
  const { redis, start } = await startFleet();
  const server = await start();
  for (const token of [undefined, await sign('ada', '1h', 'another secret'), await sign('ada', '-1s')]) {
    const closed = await new Promise((onNonLazyError) =>
      createClient({
        url: `ws://${server.address}/graphql`,
        webSocketImpl: WebSocket,
        connectionParams: token ? { authorization: `Bearer ${token}` } : {},
        lazy: false,
        retryAttempts: 0,
        onNonLazyError,
      }),
    );
    expect(closed).toMatchObject({ code: 4403, reason: 'Forbidden' });
  }
  await redis.call('CONFIG', 'SET', 'maxmemory', 1);
  await expect.poll(server.readiness, { timeout: WAIT_MS }).toBe(503);
  await redis.call('CONFIG', 'SET', 'maxmemory', 0);
  await expect.poll(server.readiness, { timeout: WAIT_MS }).toBe(200);
});

it("passes the page's doctor command once Redis has the page's settings", async () => {
  const { redis, REDIS_URL } = await startFleet();
  const args = /^npx graphql-redis-pubsub (.*)/m.exec(read(PAGE))![1]!.split(' ');
  const options = { cwd: ROOT, env: { ...process.env, REDIS_URL } };
  const doctor = () => run(process.execPath, ['--import', 'tsx', 'src/cli/main.ts', ...args], options);
  await expect(doctor()).rejects.toThrow('NO_PERSISTENCE');
  await redis.call('CONFIG', 'SET', 'appendonly', 'yes');
  await doctor();
});
