import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createCertificate } from '../../devkit/certificate';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { RedisPubSub } from '../../src';
import { wholeAcl } from '../support/acl';
import { useCommand } from './command-line';

const { start, run } = useCommand();
let redis: RedisServer;
beforeAll(async () => void (redis = await startRedis()));
afterAll(() => redis.stop());

const withLogin = (login: string) => redis.url.replace('//', `//${login}@`);

test('--help names every command', async () => {
  expect(await run(redis.url, '--help')).toEqual({
    code: 0,
    stdout: expect.stringMatching(/^doctor.*^inspect.*^tail/ms),
    stderr: '',
  });
});

test.each([
  [[], 'The command must be'],
  [['hunter2'], 'The command must be'],
  [['doctor', 'URL'], 'Give the URL as --url'],
  [['tail', 'URL'], 'Give the URL as --url'],
  [['doctor', '--password=hunter2'], "Unknown option '--password'"],
  [['doctor', '--url:URL'], 'Unknown option'],
  [['doctor', '--url'], 'argument missing'],
  [['doctor', '--url', 'URL/x'], "The URL can't be read"],
  [['doctor', '--url', '"URL"'], 'in quotes'],
  [['doctor', '--features', 'hunter2'], '--features takes'],
  [['doctor', '--replicas', 'hunter2'], 'whole number'],
  [['doctor', '--ca', 'hunter2'], 'ENOENT'],
  [['doctor', '--tag', 'a'], 'doctor has no option --tag'],
  [['doctor', '--cluster', '--sentinel', 'a'], 'not both'],
  [['tail'], 'needs a topic'],
])('%j is a mistake, and no password is repeated', async (args: string[], text) => {
  const result = await run(redis.url, ...args.map((arg) => arg.replace('URL', withLogin('a:hunter2'))));
  expect(result).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(text) });
  expect(result.stderr).not.toContain('hunter2');
});

describe.each([['doctor'], ['tail', 'a'], ['inspect']])('%s', (...args) => {
  test('names a wrong password without showing it', async () => {
    const { code, stdout, stderr } = await run(withLogin('a:hunter2'), ...args);
    expect([code, stdout + stderr]).toEqual([1, expect.stringContaining('user name or password')]);
    expect(stdout + stderr).not.toContain('hunter2');
  });

  test('gives up on a server that is silent', async () => {
    redis.freeze();
    onTestFinished(() => redis.thaw());
    const { code, stdout, stderr } = await run(redis.url, ...args);
    expect([code, stdout + stderr]).toEqual([1, expect.stringContaining('Check that it runs')]);
  });
});

test('doctor prints a table, over TLS, of a service without CONFIG or INFO', async () => {
  const tls = await createCertificate();
  const args = ['--rename-command', 'CONFIG', '', '--rename-command', 'INFO', ''];
  const [plain, secure] = await Promise.all([
    startRedis({ args: args.slice(0, 3) }),
    startRedis({ tls, args }),
  ]);
  const folder = await mkdtemp(join(tmpdir(), 'doctor-'));
  onTestFinished(async () => {
    await Promise.all([plain.stop(), secure.stop(), rm(folder, { recursive: true })]);
  });
  const pem = join(folder, 'all.pem');
  await writeFile(pem, `${tls.cert}\n${tls.key}`);

  expect(await run(plain.url, 'doctor', '--features', 'durable')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^ADDRESS +VERSION.*\n.* noeviction +appendonly no\n\nNO_PERSISTENCE: /),
  });
  const files = ['--ca', pem, '--cert', pem, '--key', pem];
  expect(
    await run(`${secure.url}?enableReadyCheck=false`, 'doctor', '--features', 'durable', ...files),
  ).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/unknown +unknown +unknown\n\nNo problem/),
  });
  expect((await run(secure.url, 'doctor')).stdout).toMatch(/^UNREACHABLE.*self.signed/);
});

test.each([
  [['inspect'], 'Check the prefix'],
  [['tail', 'a'], 'Check the prefix'],
  [['tail', 'a*', '--pattern', '--prefix', 'app:'], '+psubscribe'],
])("%j says what to do under the manual's ACL", async (args, text) => {
  await redis.call('ACL', ...wholeAcl());
  const { code, stdout, stderr } = await run(withLogin('app:password'), ...args);
  expect([code, stdout + stderr]).toEqual([1, expect.stringContaining(text)]);
});

describe('inspect', () => {
  function open(prefix: string) {
    const pubsub = new RedisPubSub({ connection: redis.url, prefix, inspect: true, onEvent() {} });
    onTestFinished(async () => {
      await pubsub.close();
    });
    return pubsub;
  }

  test('names each cause, and shows a tag as text', async () => {
    const pubsub = open('one:');
    const tag = 'user\u001b[2J';
    const guarded = (topic, options = {}, guard = {}) =>
      pubsub.asyncIterator(topic, options).guard({ tags: [tag, topic], ...guard });
    const iterators = [guarded('filtered', { filter: () => false }), guarded('quiet'), guarded('revoked')];
    await Promise.all(iterators.map((iterator) => iterator.ready()));
    iterators.push(guarded('hung', {}, { check: () => new Promise(() => {}) }));
    for (const iterator of iterators) iterator.next().catch(() => {});
    await Promise.all([pubsub.publish('filtered', 1), pubsub.revoke('revoked')]);

    const { code, stdout } = await run(redis.url, 'inspect', '--prefix', 'one:', '--tag', tag);
    expect(code).toBe(0);
    expect(stdout).toMatch(/filtered .* its filter passed none$/m);
    expect(stdout).toMatch(/quiet .* Nothing was published/);
    expect(stdout).toMatch(/revoked .* One of its tags was revoked$/m);
    expect(stdout).toMatch(/hung .* check hasn't answered$/m);
    expect(stdout).toContain(String.raw`user\u001b[2J`);
    const json = await run(redis.url, 'inspect', '--prefix', 'one:', '--topic', 'quiet', '--json');
    expect(JSON.parse(json.stdout)).toEqual(await pubsub.inspect({ topic: 'quiet' }));
  });

  test('merges rows that are alike, and says that a * is no pattern', async () => {
    const pubsub = open('four:');
    await Promise.all(['order.*', 'order.*', 'order.a'].map((topic) => pubsub.asyncIterator(topic).ready()));
    const { stdout } = await run(redis.url, 'inspect', '--prefix', 'four:');
    expect(stdout.match(/order\..*/g)!.toSorted()).toEqual([
      expect.stringMatching(/^order\.\* .* Without pattern: true.* \(2 alike\)$/),
      expect.stringMatching(/^order\.a .* the publisher's$/),
    ]);
  });

  test('fails if a server is missing, or if there is none', async () => {
    const pubsub = open('two:');
    await until(async () => (await redis.call('KEYS', 'two:*inspect*')).length > 0);
    pubsub.getSubscriber().disconnect();
    const [missing, none] = await Promise.all(
      ['two:', 'three:'].map((prefix) => run(redis.url, 'inspect', '--prefix', prefix)),
    );
    expect(missing).toMatchObject({ code: 1, stdout: expect.stringMatching(/ no answer$/m) });
    expect(none).toMatchObject({ code: 1, stdout: expect.stringContaining('inspect: true') });
  });
});

describe('tail', () => {
  const HOSTILE = 'é\u001b[2J\r\n\u007f\u009b\u202e\u2066\u2028';
  const SHOWN = String.raw`é\u001b[2J\u000d\u000a\u007f\u009b\u202e\u2066\u2028`;

  async function tail(...args: string[]) {
    const command = start(redis.url, 'tail', ...args);
    await until(() => command.output.stderr.includes('Listening'));
    command.output.stderr = '';
    const lines = () => command.output.stdout.split('\n').slice(0, -1);
    return { ...command, lines };
  }

  test('shows control characters as text and bytes as base64, and Ctrl+C ends it quietly', async () => {
    const args = ['a*', '--pattern', '--prefix', 'app:'];
    const [text, json] = [await tail(...args), await tail(...args, '--json')];
    await redis.call('PUBLISH', `app:a${HOSTILE}`, HOSTILE);
    await redis.call('PUBLISH', 'app:a', Buffer.from([0x9b, 0xff]));
    await until(() => text.lines().length >= 2 && json.lines().length >= 2);
    expect(text.lines().map((line) => line.split('  ').slice(1))).toEqual([
      [`a${SHOWN}`, SHOWN],
      ['a', '(2 bytes, in base64) m/8='],
    ]);
    expect(json.lines().join('')).toMatch(/^[ -~é]+$/);
    expect(json.lines().map((line) => JSON.parse(line))).toEqual([
      { time: expect.any(String), topic: `a${HOSTILE}`, body: HOSTILE },
      { time: expect.any(String), topic: 'a', base64: 'm/8=' },
    ]);
    text.child.kill('SIGINT');
    expect(await text.ended).toMatchObject({ code: 'SIGINT', stderr: '' });
  });

  test('says that a * needs --pattern', async () => {
    const { output } = start(redis.url, 'tail', 'a*');
    await until(() => output.stderr.includes('Listening'));
    expect(output.stderr).toContain('Without --pattern');
  });

  test('drops the oldest messages for a slow reader, and says so', async () => {
    const { child, output, lines } = await tail('b');
    child.stdout.pause();
    const flood = "for i = 1, 5000 do redis.call('PUBLISH', 'b', string.rep('x', 1000) .. i) end";
    await redis.call('EVAL', flood, 0);
    await until(() => output.stderr.includes('dropped'));
    child.stdout.resume();
    await until(() => output.stdout.endsWith('x5000\n'));
    expect(lines().length).toBeLessThan(5000);
  });

  test('ends quietly when its reader has gone', async () => {
    const { child, ended } = await tail('c');
    child.stdout.destroy();
    await redis.call('PUBLISH', 'c', '1');
    expect(await ended).toMatchObject({ code: 0, stderr: '' });
  });
});
