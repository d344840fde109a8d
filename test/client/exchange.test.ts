import { useServer as stockUseServer } from 'graphql-ws/use/ws';
import { describe, expect, test, vi } from 'vitest';
import { until } from '../../devkit/until';
import { withResume } from '../../src/client';
import { kindOf } from '../../src/client/operation-type';
import { createSubscribe } from '../../src/execution';
import { connect } from '../graphql-ws/rig';
import { take } from '../support/messages';
import { QUERY, resumable } from './rig';

describe('the server', () => {
  async function rawSubscriber(url: string, resume?: unknown) {
    const client = await connect(url);
    await client.init();
    client.subscribe('1', QUERY, resume === undefined ? {} : { extensions: { resume } });
    return { ...client, payloads: () => client.frames.slice(1).map((frame) => JSON.parse(frame).payload) };
  }

  test.each([[undefined], [{ version: 2 }], ['yes']])(
    'gives a client that asks for %j only the usual frames',
    async (resume) => {
      const { url, pubsub, publish } = await resumable();
      const client = await rawSubscriber(url, resume);
      await until(() => pubsub.stats().subscriptions === 1);
      await publish('d', 1);
      await client.received(2);
      expect(client.frames.slice(1)).toEqual([
        '{"id":"1","type":"next","payload":{"data":{"event":{"n":1}}}}',
      ]);
    },
  );

  test('accepts, says where the client stands, and sends a cursor with each result', async () => {
    const { url, pubsub, publish } = await resumable();
    const client = await rawSubscriber(url, { version: 1 });
    await client.received(3);
    const start = await pubsub.position('d');
    await publish('d', 1);
    await client.received(4);
    const [proof] = client.payloads()[1].extensions.resume.cursor.split('~');
    expect(client.payloads()).toEqual([
      { extensions: { resume: { accepted: true } } },
      { extensions: { resume: { ready: true, cursor: `${proof}~${start}` } } },
      {
        data: { event: { n: 1 } },
        extensions: { resume: { cursor: `${proof}~${await pubsub.position('d')}` } },
      },
    ]);
  });

  test.each([
    ['malformed', () => '1.x.y'],
    ['oversized', () => '1.'.repeat(500_000)],
    ['no text', () => ({ length: 1 })],
    ['empty', () => ''],
    ['nothing but separators', ({ own }) => own + '~'.repeat(500_000)],
    ['unsigned', ({ own }) => own.split('~')[1]],
    ["another topic's", ({ foreign, own }) => own.replace(/~.*/, `~${foreign}`)],
    ['for one topic too many', ({ foreign, own }) => `${own}~${foreign}`],
    ['forged', ({ own }) => own.replace(/\d+-\d+-\w+$/, '99999999999999-7-abcdef')],
  ])('takes a cursor that is %s for a gap, and reveals nothing', async (_, forge) => {
    const { url, pubsub, publish } = await resumable();
    const earlier = await rawSubscriber(url, { version: 1 });
    await earlier.received(3);
    const own = earlier.payloads()[1].extensions.resume.cursor;
    const cursor = forge({ foreign: await pubsub.position('d-secret'), own });
    await Promise.all([publish('d-secret', 666), publish('d', 1)]);
    const client = await rawSubscriber(url, { version: 1, cursor });
    await until(() => client.payloads().some((payload) => payload.extensions.resume.gap === 'history-lost'));
    await publish('d', 2);
    await until(() => client.payloads().some(({ data }) => data));
    expect(client.payloads().flatMap(({ data }) => data ?? [])).toEqual([{ event: { n: 2 } }]);
    expect(client.socket.readyState).toBe(client.socket.OPEN);
  });

  test('runs the subscribe resolver again, which may refuse', async () => {
    let allowed = true;
    const refusal = Object.assign(new Error('No'), { extensions: { code: 'FORBIDDEN' } });
    const rig = await resumable({ source: (pubsub) => (allowed ? pubsub.asyncIterator('d') : refusal) });
    rig.subscribe();
    await rig.logged('ready');
    await rig.whileAway(() => ((allowed = false), rig.publish('d', 1)));
    await until(() => rig.log.length > 1);
    expect(rig.log).toMatchObject(['ready', { errors: [{ extensions: { code: 'FORBIDDEN' } }] }]);
  });

  test('still serialises a shared result once', async () => {
    const rig = await resumable({ server: { subscribe: createSubscribe({ scope: () => 'all' }) } });
    for (let count = 0; count < 5; count++) rig.subscribe();
    await until(() => rig.log.length === 5);
    const stringify = vi.spyOn(JSON, 'stringify');
    await rig.publish('d', 7);
    await until(() => rig.log.length === 10);
    const texts = stringify.mock.results.map(({ value }) => String(value));
    stringify.mockRestore();
    expect(texts.filter((text) => text.includes('"event"'))).toEqual(['{"event":{"n":7}}']);
  });
});

describe('the client', () => {
  test("leaves the caller's objects alone, and keeps the application's own extensions", async () => {
    const onNext = (_ctx, _id, payload, _args, result) => ({
      ...result,
      extensions: { echo: payload.extensions.own },
    });
    const rig = await resumable({ server: { onNext } });
    const payload = Object.freeze({ query: QUERY, extensions: Object.freeze({ own: 1 }) });
    const onReady = vi.fn();
    const results = withResume(rig.plain, { onReady }).iterate(payload);
    await until(() => onReady.mock.calls.length > 0);
    await rig.whileAway(() => rig.publish('d', 1, 2));
    expect(await take(results, 2)).toEqual(
      [1, 2].map((n) => ({ data: { event: { n } }, extensions: { echo: 1 } })),
    );
    expect(onReady.mock.calls).toHaveLength(1);
    expect(onReady.mock.calls[0][0]).toBe(payload);
    const pending = results.next();
    await results.return!();
    expect(await pending).toEqual({ done: true, value: undefined });
    await until(() => rig.pubsub.stats().subscriptions === 0);
  });

  test("iterate ends with the server's error", async () => {
    const { client } = await resumable();
    await expect(client.iterate({ query: 'subscription { nothing }' }).next()).rejects.toMatchObject([
      { message: expect.stringContaining('nothing') },
    ]);
  });

  test.each([
    ['{ hello }', { hello: 'world' }],
    ['mutation { add }', { add: 1 }],
  ])('sends %s untouched', async (query, data) => {
    const { client, sent, log } = await resumable();
    const results: unknown[] = [];
    for await (const result of client.iterate({ query })) results.push(result);
    expect([results, sent.find(({ type }) => type === 'subscribe').payload, log]).toEqual([
      [{ data }],
      { query },
      [],
    ]);
  });

  test.each([
    ['the stock server', { use: stockUseServer }],
    ['a server without resume', { server: { resume: false } }],
  ])('works with %s, and reports each reconnect as a gap even if no event follows', async (_, setup) => {
    const { subscribe, whileAway, publish, logged, pubsub } = await resumable(setup);
    subscribe();
    await until(() => pubsub.stats().subscriptions === 1);
    await publish('d', 1);
    await logged(1);
    await whileAway(() => publish('d', 2));
    await logged('not-resumable');
    await publish('d', 3);
    expect(await logged(3)).toEqual(['ready', 1, 'not-resumable', 3]);
  });

  test("doesn't take a slow resolver for a server without resume", async () => {
    let delay = 0;
    const source = (pubsub) =>
      new Promise((resolve) => setTimeout(resolve, delay, pubsub.asyncIterator('d')));
    const { subscribe, whileAway, publish, logged } = await resumable({ source });
    subscribe();
    await logged('ready');
    delay = 1300;
    await whileAway(() => publish('d', 1));
    expect(await logged(1)).toEqual(['ready', 1]);
  });

  test.each([
    ['subscription{a}', undefined, 'subscription'],
    ['\uFEFF# query {\n, subscription S($v: In = { a: "}" }) @live { a }', undefined, 'subscription'],
    ['fragment subscription on T { a } query subscription { ...subscription }', undefined, false],
    ['query Q { a(b: """ \\""" } """) } subscription S { a }', 'S', 'subscription'],
    ['subscription S { a } query Q { a }', 'Q', false],
    ['{ subscription }', undefined, false],
    ['', undefined, undefined],
  ])('tells what %j, with the name %s, runs', (query, name, expected) => {
    expect(kindOf(query, name)).toBe(expected);
  });
});
