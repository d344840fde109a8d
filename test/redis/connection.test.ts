import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { generate } from 'selfsigned';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { reservePort } from '../../devkit/ports';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { run } from '../../devkit/run';
import { RedisPubSub } from '../../src';
import { listen } from '../support/messages';

const PASSWORD = 'p@ss:w/rd#?% é';
const ENCODED = encodeURIComponent(PASSWORD);

let dir: string;
let certificate: string;
let tls: Awaited<ReturnType<typeof reservePort>>;
let open: RedisServer;
let locked: RedisServer;

const socket = () => join(dir, 'redis.sock');
const at = ({ host, port }: RedisServer) => `${host}:${port}`;

/** Keeps a misread address from reaching a server that isn't this file's, such as one on the default port. */
function confineSockets() {
  const { connect } = Socket.prototype;
  vi.spyOn(Socket.prototype, 'connect').mockImplementation(function (this: Socket, ...args: any[]) {
    const { host, port, path } = args.flat()[0];
    const ports = [open.port, locked.port, tls.port];
    const ours = path ? path === socket() : host === open.host && ports.includes(Number(port));
    if (ours) return Reflect.apply(connect, this, args);
    return this.destroy(new Error(`Not a server of this test: ${path ?? `${host}:${port}`}`));
  });
}

beforeAll(async () => {
  dir = await mkdtemp(join(tmpdir(), 'pubsub-'));
  tls = await reservePort();
  const pems = await generate([{ name: 'commonName', value: 'test' }], {
    keyType: 'ec',
    algorithm: 'sha256',
    extensions: [{ name: 'subjectAltName', altNames: [{ type: 7, ip: '127.0.0.1' }] }],
  });
  certificate = pems.cert;
  await writeFile(join(dir, 'cert.pem'), pems.cert);
  await writeFile(join(dir, 'key.pem'), pems.private);
  const settings = {
    '--unixsocket': socket(),
    '--tls-port': `${tls.port}`,
    '--tls-cert-file': join(dir, 'cert.pem'),
    '--tls-key-file': join(dir, 'key.pem'),
    '--tls-auth-clients': 'no',
  };
  open = await startRedis({ args: Object.entries(settings).flat() });
  locked = await startRedis({ args: ['--requirepass', PASSWORD] });
  await locked.call('ACL', 'SETUSER', 'app@eu', 'on', `>${PASSWORD}2`, '+@all', '~*', '&*');
  confineSockets();
});

afterAll(async () => {
  vi.restoreAllMocks();
  await Promise.all([open?.stop(), locked?.stop(), tls?.release()]);
  await rm(dir, { recursive: true });
});

function engine(connection, onEvent = (_event) => {}) {
  const pubsub = new RedisPubSub({ connection, onEvent });
  onTestFinished(async () => {
    await pubsub.close();
  });
  return pubsub;
}

test.each<[string, () => unknown, string[]]>([
  ['redis://', () => open.url, ['db=0', 'user=default']],
  ['a trailing slash', () => `${open.url}/`, ['db=0']],
  ['a scheme in capitals', () => `REDIS://${at(open)}`, ['db=0']],
  ['host:port', () => at(open), ['db=0']],
  ['a socket path', socket, ['flags=U']],
  ['a database number', () => `${open.url}/3`, ['db=3']],
  ['options in the query', () => `${open.url}?db=4&connectionName=chat`, ['db=4', 'name=chat']],
  ['a percent-encoded password', () => `redis://:${ENCODED}@${at(locked)}`, ['user=default']],
  ['a user name', () => `redis://app%40eu:${ENCODED}2@${at(locked)}/2`, ['user=app@eu', 'db=2']],
  ['spaces round a URL', () => ` \t${open.url}/5 \r\n`, ['db=5']],
  ['spaces round host:port', () => ` ${at(open)}\n`, ['db=0']],
  ['spaces round a socket path', () => ` ${socket()}\n`, ['flags=U']],
  ['ioredis options', () => ({ host: locked.host, port: locked.port, password: PASSWORD, db: 1 }), ['db=1']],
  ['ioredis options with a path', () => ({ path: socket() }), ['flags=U']],
  [
    'ioredis options with TLS',
    () => ({ host: open.host, port: tls.port, tls: { ca: certificate } }),
    ['db=0'],
  ],
  ["node-redis's url", () => ({ url: `redis://:${ENCODED}@${at(locked)}/6` }), ['db=6']],
  ["node-redis's url and password", () => ({ url: `redis://${at(locked)}`, password: PASSWORD }), ['db=0']],
  ["node-redis's socket", () => ({ socket: { host: open.host, port: open.port }, database: 7 }), ['db=7']],
  ["node-redis's socket path", () => ({ socket: { path: socket() }, url: undefined }), ['flags=U']],
  [
    "node-redis's TLS",
    () => ({ socket: { host: open.host, port: tls.port, tls: true, ca: certificate } }),
    ['db=0'],
  ],
  [
    "node-redis's TLS beside a url",
    () => ({ url: `rediss://${open.host}:${tls.port}`, socket: { ca: certificate } }),
    ['db=0'],
  ],
  [
    'ioredis options beside a url',
    () => ({ host: open.host, port: open.port, url: `redis://${at(locked)}/6` }),
    ['db=0'],
  ],
])('connects with %s', async (_, connection, fields) => {
  const pubsub = engine(connection());
  const listener = await listen(pubsub, 'room');
  await pubsub.publish('room', 'hello');
  expect(await listener.got(1)).toEqual(['hello']);
  const info = await pubsub.getPublisher().call('CLIENT', 'INFO');
  expect(String(info).split(/\s/)).toEqual(expect.arrayContaining(fields));
});

test("stays in database 0, with a warning, if ioredis's options have node-redis's database", async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const pubsub = engine({ host: open.host, port: open.port, database: 3 });
  expect(await pubsub.getPublisher().call('CLIENT', 'INFO')).toContain(' db=0 ');
  expect(warn.mock.calls).toEqual([[expect.any(String), expect.stringContaining('"db"')]]);
  expect(() => engine({ url: open.url, database: 'app' })).toThrow(/connection.database/);
});

describe('rediss://', () => {
  // A URL can't name an authority to trust, and Node reads NODE_EXTRA_CA_CERTS only as it starts.
  test('delivers over TLS when the certificate is trusted', async () => {
    const program = `
      const { RedisPubSub } = require('./src');
      const pubsub = new RedisPubSub({ connection: process.argv[1] });
      pubsub
        .subscribe('room', (message) => (console.log(message), pubsub.close()))
        .then(() => pubsub.publish('room', 'hello'));`;
    const env = { ...process.env, NODE_EXTRA_CA_CERTS: join(dir, 'cert.pem') };
    const args = ['--require', 'tsx/cjs', '--eval', program, `rediss://${open.host}:${tls.port}`];
    expect(await run(process.execPath, args, { env })).toBe('hello\n');
  });

  test.each(['rediss', 'REDISS', '  rediss'])('checks the certificate when spelled %j', async (scheme) => {
    const event: any = await new Promise((resolve) =>
      engine(`${scheme}://${open.host}:${tls.port}`, resolve),
    );
    expect(event.type).toBe('error');
    expect(inspect(event.error)).toMatch(/self.signed/i);
  });
});

test.each([
  ['another scheme', 'http://app:hunter2@127.0.0.1:1', /scheme|redis:\/\//],
  ['a port that is no number', 'redis://app:hunter2@127.0.0.1:port', /port/],
  ['a port that is too high', 'redis://app:hunter2@127.0.0.1:70000', /port/],
  ['no host', 'redis://app:hunter2@', /host/],
  ['a database that is no number', 'redis://app:hunter2@127.0.0.1:1/main', /database/],
  ['a stray % in the password', 'redis://app:hunter2%zz@127.0.0.1:1', /percent/i],
  ['a / in the password', 'redis://app:hunter2/x@127.0.0.1:1', /percent/i],
  ['a # in the password', 'redis://app:hunter2#x@127.0.0.1:1', /percent/i],
  ['a ? in the password', 'redis://app:hunter2?x@127.0.0.1:1', /percent/i],
  ['a password that starts like a port', 'redis://app:1#hunter2@127.0.0.1:1', /percent/i],
])('refuses a URL with %s, names the cause and hides the password', (_, url, cause) => {
  let error;
  try {
    engine(url);
  } catch (thrown) {
    error = thrown;
  }
  expect(error).toBeInstanceOf(TypeError);
  expect(error.message).toContain('connection');
  expect(error.message).toMatch(cause);
  expect(inspect(error, { showHidden: true, depth: null })).not.toContain('hunter2');
});
