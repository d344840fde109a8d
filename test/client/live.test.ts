import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { parse } from 'graphql';
import { createClient as createSseClient } from 'graphql-sse';
import { createClient } from 'graphql-ws';
import { createYoga } from 'graphql-yoga';
import { describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { until } from '../../devkit/until';
import { isLongLived, withResume } from '../../src/client';
import { useRealtime } from '../../src/http';
import { MULTIPART, overHttp, overWebSocket, SSE } from '../http/rig';
import { serve } from '../live/rig';

const BOARD = 'query Board @live { issues { id title } }';
const STARRED = 'query @live { issues { id title starred } }';
const TITLE = 'The export of a long report takes more than a minute';

async function board(options = {}) {
  const rig = await serve(options);
  rig.db.issues = Array.from({ length: 20 }, (_, id) => ({ id, title: `${TITLE} (${id})`, rank: id }));
  const rows = () => rig.db.issues.map(({ id, title }) => ({ id: String(id), title }));
  return { ...rig, rows };
}

/** A `withResume` client with one operation. `wire` is all that the server has sent to it. */
function watch(
  url: string,
  transport: string,
  payload: any,
  { user = 'ann', heartbeat, ...options }: any = {},
) {
  const seen = {
    results: [] as any[],
    log: [] as unknown[],
    wire: [] as string[],
    cut() {},
    socket: undefined as any,
  };
  class Socket extends WebSocket {
    constructor(address, protocol) {
      super(address, protocol);
      this.on('message', (data: Buffer) => seen.wire.push(String(data)));
      seen.cut = () => this.terminate();
      seen.socket = this;
    }
  }
  async function fetchFn(address, init) {
    const response = await fetch(address, init);
    const tap = new TransformStream({
      start: (controller) => void (seen.cut = () => controller.terminate()),
      transform(chunk, controller) {
        seen.wire.push(Buffer.from(chunk).toString());
        controller.enqueue(chunk);
      },
    });
    return new Response(response.body!.pipeThrough(tap), response);
  }
  const retry = async () => {};
  const plain =
    transport === 'SSE'
      ? createSseClient({ url, fetchFn, retry, headers: { user } })
      : createClient({
          url: url.replace('http', 'ws'),
          webSocketImpl: Socket,
          retryWait: retry,
          connectionParams: { user },
          ...options,
        });
  const client: any = withResume(plain, {
    heartbeat,
    onReady: () => seen.log.push('ready'),
    onGap: (_, reason) => seen.log.push(reason),
    onLive: (isLive) => seen.log.push(isLive),
  });
  const stop = client.subscribe(payload, {
    next: (result) => seen.results.push(result),
    error: (error) => seen.log.push(error),
    complete() {},
  });
  onTestFinished(() => (stop(), client.dispose()));
  return Object.assign(seen, {
    endsOn: (result) =>
      expect.poll(() => seen.results.at(-1), { interval: 2, timeout: 10_000 }).toEqual(result),
    patches: () => seen.wire.join('').split('"edits"').length - 1,
  });
}

describe.each(['WebSocket', 'SSE'])('a live query through withResume, over %s', (transport) => {
  test('costs a tenth of the bytes for a changed row, whatever the application does to its results', async () => {
    const { url, rows, rename } = await board();
    const client = watch(url, transport, { query: BOARD });
    await client.endsOn({ data: { issues: rows() } });
    const whole = /.*"issues".*/.exec(client.wire.splice(0).join('\n'))![0];
    client.results[0].data.issues.length = 0;
    await rename(7, 'Exports are slow');
    await client.endsOn({ data: { issues: rows() } });
    expect(client.wire.join('').length).toBeLessThanOrEqual(whole.length / 10);
    expect(client.log).toEqual(['ready', true]);
  });

  test.each([
    ['its text', { query: BOARD }, {}],
    [
      'an id',
      { query: '' },
      (schema) => ({ onSubscribe: () => ({ schema: schema(), document: parse(BOARD) }) }),
    ],
  ])(
    'that is sent as %s has no gap at a reconnect, and goes on with patches',
    async (_, payload, options) => {
      const rig = await board(typeof options === 'function' ? options(() => rig.schema) : options);
      const client = watch(rig.url, transport, payload);
      await client.endsOn({ data: { issues: rig.rows() } });
      rig.db.issues.shift();
      client.cut();
      await client.endsOn({ data: { issues: rig.rows() } });
      await rig.rename(7, 'after');
      await client.endsOn({ data: { issues: rig.rows() } });
      expect([client.log, client.patches()]).toEqual([['ready', true, false, true], 1]);
    },
  );

  test('gives each viewer their own fields', async () => {
    const { url, db, rows, rename, invalidate } = await board();
    const users = ['ann', 'bob', 'cy'];
    const clients = users.map((user) => watch(url, transport, { query: STARRED }, { user }));
    async function settled() {
      for (const [index, user] of users.entries()) {
        const issues = rows().map((row) => ({ ...row, starred: db.stars.has(`${user}:${row.id}`) }));
        await clients[index]!.endsOn({ data: { issues } });
      }
    }
    await settled();
    for (const [index, user] of users.entries()) {
      db.stars.add(`${user}:${index + 3}`);
      await invalidate(`stars:${user}`);
      await settled();
      db.issues.splice(index, 1);
      await rename(10 + index, 'renamed');
      await settled();
    }
    for (const client of clients) expect(client.patches()).toBe(client.results.length - 1);
  });

  test('has errors beside a patch, and none once they are over', async () => {
    const { url, db, rows, invalidate } = await board();
    const client = watch(url, transport, { query: 'query @live { secret issues { id title } }' });
    await client.endsOn({ data: { secret: 'the plan', issues: rows() } });
    db.banned.add('ann');
    await invalidate('member:ann');
    const errors = [expect.objectContaining({ message: 'Forbidden' })];
    await client.endsOn({ data: { secret: null, issues: rows() }, errors });
    db.banned.clear();
    await invalidate('member:ann');
    await client.endsOn({ data: { secret: 'the plan', issues: rows() } });
    expect(client.patches()).toBe(2);
  });

  test('gets what onNext has made of each result', async () => {
    const onNext = (_ctx, _id, _payload, _args, { data }) => ({
      data: { issues: data.issues.toReversed() },
      extensions: { count: data.issues.length },
    });
    const { url, db, rows, invalidate } = await board({ onNext });
    const client = watch(url, transport, { query: BOARD });
    await client.endsOn({ data: { issues: rows().reverse() }, extensions: { count: 20 } });
    db.issues.splice(4, 1);
    await invalidate('board');
    await client.endsOn({ data: { issues: rows().reverse() }, extensions: { count: 19 } });
    expect(client.patches()).toBe(1);
  });
});

test('a slow client skips results, and ends on the right one', async () => {
  const { url, db, rows, rename, sockets } = await board();
  const [slow, prompt] = [1, 2].map(() => watch(url, 'WebSocket', { query: BOARD }));
  for (const client of [slow!, prompt!]) await client.endsOn({ data: { issues: rows() } });
  slow!.socket.pause();
  async function change(id, title) {
    await rename(id, title);
    await until(() => prompt!.results.at(-1).data.issues[id].title === title);
  }
  while (sockets.stats().bufferedBytes === 0) await change(0, randomBytes(500_000).toString('hex'));
  for (const { id } of db.issues.slice(1, 6)) await change(id, 'changed');
  slow!.socket.resume();
  await until(() => slow!.results.at(-1).data.issues[5].title === 'changed');
  expect(slow!.results.at(-1)).toEqual({ data: { issues: rows() } });
  expect(slow!.results.length).toBeLessThan(prompt!.results.length);
  expect(slow!.wire.at(-1)).toContain('"edits"');
});

test('a socket that has only a live query is replaced when it goes silent', async () => {
  const { url, db, rows } = await board();
  const client = watch(url, 'WebSocket', { query: BOARD }, { heartbeat: 100 });
  await client.endsOn({ data: { issues: rows() } });
  const silent = client.socket;
  silent.pause();
  onTestFinished(() => silent.terminate());
  db.issues.shift();
  await client.endsOn({ data: { issues: rows() } });
});

test('Yoga sends patches too', async () => {
  const { schema, live, rows, rename } = await board();
  const realtime = useRealtime({ live });
  const http = createServer(createYoga({ schema, plugins: [realtime] }).requestListener).listen(
    0,
    '127.0.0.1',
  );
  onTestFinished(() => realtime.dispose().then(() => void http.close()));
  await once(http, 'listening');
  const client = watch(`http://127.0.0.1:${(http.address() as any).port}/graphql`, 'SSE', { query: BOARD });
  await client.endsOn({ data: { issues: rows() } });
  await rename(7, 'changed');
  await client.endsOn({ data: { issues: rows() } });
  expect([client.log, client.patches()]).toEqual([['ready', true], 1]);
});

test("a client's jsonMessageReviver sees whole results", async () => {
  const { url, rows, rename } = await board();
  const jsonMessageReviver = (key, value) => (key === 'id' && /^\d+$/.test(value) ? BigInt(value) : value);
  const client = watch(url, 'WebSocket', { query: BOARD }, { jsonMessageReviver });
  const revived = () => ({ data: { issues: rows().map((row) => ({ ...row, id: BigInt(row.id) })) } });
  await client.endsOn(revived());
  await rename(7, 'changed');
  await client.endsOn(revived());
  expect([client.results.length, client.patches()]).toEqual([2, 1]);
});

test("a server's jsonMessageReplacer shapes every result", async () => {
  const { url, rows, rename } = await board({
    jsonMessageReplacer: (key, value) => (key === 'title' ? value.length : value),
  });
  const client = watch(url, 'WebSocket', { query: BOARD });
  const replaced = () => ({ data: { issues: rows().map((row) => ({ ...row, title: row.title.length })) } });
  await client.endsOn(replaced());
  await rename(7, 'changed');
  await client.endsOn(replaced());
});

test('a client that asks only for patches of cursors gets whole results', async () => {
  const { url, rows, rename } = await board();
  const client = overWebSocket(url, { query: BOARD, extensions: { resume: { version: 1, patches: true } } });
  await until(() => client.results.at(-1)?.data);
  await rename(7, 'changed');
  await expect.poll(() => client.results.at(-1)).toEqual({ data: { issues: rows() } });
});

test('without resume on the server, a reconnect is no gap either', async () => {
  const { url, db, rows } = await board({ resume: false });
  const client = watch(url, 'WebSocket', { query: BOARD });
  await client.endsOn({ data: { issues: rows() } });
  db.issues.shift();
  client.cut();
  await client.endsOn({ data: { issues: rows() } });
  expect(client.log).toEqual(['ready', true, false, true]);
});

describe.each([
  ['an EventSource', SSE, 'GET'],
  ['a multipart client', MULTIPART, 'POST'],
])('%s', (_, accept, method) => {
  test('gets whole results, and is sent on by a drain', async () => {
    const { url, rows, rename, handler } = await board();
    const client = overHttp(url, accept, { query: BOARD }, {}, method);
    const first = { data: { issues: rows() } };
    await until(() => client.results.length === 1);
    await rename(7, 'changed');
    await until(() => client.results.length === 2);
    await handler.drain();
    await client.ended();
    expect(client).toMatchObject({
      results: [first, { data: { issues: rows() } }],
      end: 'retry',
      lastId: undefined,
    });
  });

  test('is sent on when its guard expires', async () => {
    const { url } = await board({ guard: () => ({ expiresAt: Date.now() + 300 }) });
    const client = await overHttp(url, accept, { query: BOARD }, {}, method).ended();
    expect(client).toMatchObject({ status: 200, end: 'retry', reason: 'EXPIRED' });
  });
});

test.each([
  ['query @live { a }', true],
  ['query Q($live: Boolean = true) @other(a: "}") @ live(if: $live) { a }', true],
  ['fragment F on T @live { a } subscription { a }', true],
  ['query live { live @live }', false],
  ['query Q @lively # @live\n { a(b: "@live") }', false],
  ['mutation { a }', false],
])('isLongLived of %j is %s, as text and parsed', (query, expected) => {
  expect([isLongLived({ query }), isLongLived({ query: parse(query) })]).toEqual([expected, expected]);
});
