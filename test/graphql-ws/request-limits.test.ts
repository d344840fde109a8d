import { execute, getIntrospectionQuery, graphql, parse, validate } from 'graphql';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket } from 'ws';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';
import { jitExecute } from '../../src/jit';
import { createSchema, MIB, times } from './costly-requests';
import { connect, join, listen, schemaOf } from './rig';

const schema = createSchema(() => undefined);
const plain = (value) => JSON.parse(JSON.stringify(value));

function silenceLog() {
  const log = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
}

/** Gives a function that runs one operation, and resolves to the first message that answers it. */
async function serve(options = {}) {
  const client = await join((await listen({ schema, ...options })).url);
  let count = 0;
  return (query: string, variables?: object) => {
    const id = String(++count);
    client.subscribe(id, query, { variables });
    return until(() => client.messages().find((message) => message.id === id));
  };
}

describe('maxRequestBytes', () => {
  const pongOf = (bytes: number) => '{"type":"pong"}'.padEnd(bytes);

  it.each([
    [{}, {}, 4 * MIB],
    [{ maxRequestBytes: 1000 }, { maxPayload: 0 }, 1000],
    [{ maxRequestBytes: 5000 }, { perMessageDeflate: true }, 5000],
    [{ maxRequestBytes: Infinity }, { maxPayload: 5 * MIB }, 5 * MIB],
  ])('with %o and %o takes %d bytes, and closes with 1009 at one more', async (options, ws, limit) => {
    silenceLog();
    const client = await join((await listen(options, { ws })).url);
    client.socket.send(pongOf(limit));
    await client.sync();
    client.socket.send(pongOf(limit + 1));
    expect((await client.closed)[0]).toBe(1009);
  });

  it('refuses a message by its header, before any of it has come', async () => {
    silenceLog();
    const client = await connect((await listen({})).url);
    const header = Buffer.from([0x81, 0xff, 0, 0, 0, 0, 0, 0, 0, 0]);
    header.writeUInt32BE(30 * MIB, 6);
    (client.socket as any)._socket.write(header);
    expect((await client.closed)[0]).toBe(1009);
  });

  it('holds for a socket that another WebSocketServer has accepted', async () => {
    const { url, wsServer } = await listen({ maxRequestBytes: 100 });
    wsServer.options.maxPayload = 0;
    const client = await join(url);
    client.socket.send(pongOf(101));
    expect(await client.closed).toEqual([1009, 'Message too big']);
  });

  it.each([
    ['values', (more: number) => `[${times(65_531 + more, () => '0', ',')}]`],
    ['levels', (more: number) => '['.repeat(998 + more) + ']'.repeat(998 + more)],
  ])('limits the %s of a message, but not what its strings hold', async (_, json) => {
    const client = await join((await listen({})).url);
    const send = (value: string) => client.socket.send(`{"type":"pong","payload":{"v":${value}}}`);
    send(json(-1));
    send(JSON.stringify(`\\"${json(10)}`));
    await client.sync();
    send(json(1));
    expect((await client.closed)[0]).toBe(1009);
  });
});

describe('maxTokens', () => {
  const withTokens = (count: number) => `{count(ids:[${'1 '.repeat(count - 9)}])}`;
  const hooks = {
    parse: { parse: (text) => parse(text) },
    onSubscribe: { onSubscribe: (_ctx, _id, { query }) => ({ schema, document: parse(query) }) },
  };

  it.each([
    [{}, 20_000],
    [{ maxTokens: 12 }, 12],
    [{ maxTokens: 12, ...hooks.parse }, 12],
    [{ maxTokens: 12, ...hooks.onSubscribe }, 12],
  ])('with %o refuses one token more than %d, for that operation alone', async (options, limit) => {
    const ask = await serve(options);
    expect(await ask(withTokens(limit + 1))).toMatchObject({
      type: 'error',
      payload: [{ message: `The document has too many tokens. The server's maxTokens is ${limit}.` }],
    });
    expect((await ask(withTokens(limit))).payload).toEqual({ data: { count: limit - 9 } });
  });

  it("limits the characters in a field's path, which each of its errors repeats", async () => {
    const ask = await serve();
    const withPath = (length: number) =>
      `{${`${'x'.repeat(1000)}:self{`.repeat(4)}...F}}}}} fragment F on Query{${'y'.repeat(length - 4000)}:broken}`;
    expect((await ask(withPath(4096))).payload.errors[0].path.join('')).toHaveLength(4096);
    expect(await ask(withPath(4097))).toMatchObject({
      type: 'error',
      payload: [{ message: expect.stringContaining('has a path of more than 4096 characters') }],
    });
  });

  it('may be Infinity, which lifts the limits on the shape too', async () => {
    const ask = await serve({ maxTokens: Infinity });
    expect((await ask(withTokens(20_001))).type).toBe('next');
    expect((await ask(`{${'self{'.repeat(300)}a${'}'.repeat(301)}`)).type).toBe('next');
  });

  it("leaves a text that isn't GraphQL to the hook that understands it", async () => {
    const ask = await serve({ onSubscribe: () => ({ schema, document: parse('{ a }') }) });
    for (const text of ['', 'sha256:1f', '{"id": ?}'])
      expect((await ask(text)).payload).toEqual({ data: { a: 1 } });
  });
});

describe.each([
  ['short', ''],
  ['long', `# é\r\n${'\n'.repeat(1000)}`],
])('a %s document', (_, padding) => {
  it.each([
    getIntrospectionQuery(),
    `{ ${times(100, (n) => `...F${n}`)} } ${times(100, (n) => `fragment F${n} on Query { a b self { a } }`)}`,
    '{ ...F self { ...F } } fragment F on Query { a\n  broken }',
    '{ ...F } fragment F on Query { self { ...F } }',
    '{ ...Unknown x: a\n x: b }',
    'query Q { echo(text: """\n a\n """) count(ids: $v)\n nothing } fragment Unused on Query { a }',
    'query ($v: Int!) { count(ids: [$v]) }',
  ])("gets graphql's own answer, case %#", async (text) => {
    const source = padding + text;
    const expected = plain(await graphql({ schema, source }));
    const { type, payload } = await (await serve())(source);
    expect(type === 'error' ? { errors: payload } : payload).toEqual(expected);
  });

  it.each([
    ["graphql's subscribe", undefined],
    ['createSubscribe', createSubscribe({ scope: () => 'all' })],
    ['jitExecute', createSubscribe({ scope: () => 'all', execute: jitExecute })],
  ])("gives each subscriber its own errors' locations, with %s", async (_name, subscribe) => {
    const pubsub = new MemoryPubSub();
    onTestFinished(() => pubsub.close());
    const live = schemaOf(() => pubsub.asyncIterator('tick'));
    const client = await join((await listen({ schema: live, subscribe })).url);
    const texts = ['subscription { tick { broken } }', 'subscription { tick {\n\nbroken } }'].map(
      (text) => padding + text,
    );
    texts.forEach((text, n) => client.subscribe(String(n), text));
    await until(() => pubsub.stats().subscriptions === 2);
    await pubsub.publish('tick', { n: 1 });
    await client.received(3);
    for (const { id, payload } of client.messages())
      expect(payload).toEqual(
        plain(execute({ schema: live, document: parse(texts[id]!), rootValue: { n: 1 } })),
      );
  });

  it('shows onError the errors that graphql would', async () => {
    const source = `${padding}{ nothing }`;
    let seen: string[] = [];
    const ask = await serve({
      onError: (_ctx, _id, _payload, [error]) => void (seen = [error.locations, error.source.body]),
    });
    await ask(source);
    expect(seen).toEqual([validate(schema, parse(source))[0]!.locations, source]);
  });
});

it('large variables get their first error only, and small ones all of them', async () => {
  const ask = await serve();
  const query = 'query ($v: [Int]) { count(ids: $v) }';
  const small = await ask(query, { v: Array(3).fill('x') });
  const large = await ask(query, { v: Array(20_000).fill('x') });
  expect(small.payload.errors).toHaveLength(3);
  expect(large.payload.errors).toEqual(small.payload.errors.slice(0, 1));
});

it('aliases may multiply a result up to 16 MiB', async () => {
  const ask = await serve();
  const aliases = (count: number) => `{${times(count, (n) => `f${n}:large`)}}`;
  expect((await ask(aliases(84))).payload).toEqual({
    errors: [{ message: expect.stringContaining('too large') }],
  });
  expect(Object.keys((await ask(aliases(20))).payload.data)).toHaveLength(20);
});

describe('maxRetainedBytes', () => {
  const TICK = 'subscription ($v: JSON) { tick(topic: "t", json: $v) { n } }';
  const text = 'x'.repeat(200_000);

  async function serveTicks(options = {}, ws = {}) {
    const pubsub = new MemoryPubSub();
    onTestFinished(() => pubsub.close());
    const live = createSchema((topic) => pubsub.asyncIterator(topic));
    return { pubsub, ...(await listen({ schema: live, maxRetainedBytes: MIB, ...options }, { ws })) };
  }

  it('closes the client that holds most, even if another one has crossed the limit', async () => {
    const { url, pubsub } = await serveTicks();
    const [heavy, light] = [await join(url), await join(url)];
    for (const id of ['1', '2']) heavy.subscribe(id, TICK, { variables: { v: text } });
    await heavy.sync();
    expect(pubsub.stats().subscriptions).toBe(2);
    light.subscribe('1', TICK, { variables: { v: text } });
    expect(await heavy.closed).toEqual([1013, 'Try again later']);
    await until(() => pubsub.stats().subscriptions === 1);
    await pubsub.publish('t', { n: 1 });
    await until(() => light.ticks().length === 1);
  });

  const never = () => new Promise(() => {});
  it.each([
    ['subscriptions', {}, (client, n) => times(30, (m) => client.subscribe(`${n} ${m}`, TICK))],
    ['documents', {}, (client, n) => client.subscribe(`${n}`, `${TICK} # ${n} ${text.slice(150_000)}`)],
    [
      'messages that wait for a hook',
      { onPong: never },
      (client) => client.send({ type: 'pong', payload: { text } }),
    ],
    ['an unfinished message', {}, (client) => client.socket.send(text, { fin: false, compress: false })],
    ['an unfinished message that is compressed', {}, (client) => client.socket.send(text, { fin: false })],
  ])('counts %s', async (_, options, send) => {
    const { url } = await serveTicks(options, { perMessageDeflate: true });
    const client = await join(url);
    for (let n = 0; n < 12; n++) send(client, n);
    await until(() => client.socket.readyState !== WebSocket.OPEN);
  });

  it('counts connection parameters until their socket closes', async () => {
    const { url, server } = await serveTicks();
    const first = await join(url, { text, more: text });
    await join(url, { text });
    expect((await first.closed)[0]).toBe(1013);
    await until(() => server.stats().sockets === 1);
    await (await join(url, { text })).sync();
    expect(server.stats().sockets).toBe(2);
  });

  it('counts a running mutation after its client has gone', async () => {
    const { url, server } = await serveTicks({ execute: never });
    const ask = (client) => client.subscribe('1', '{ a }', { variables: { v: text + text } });
    const first = await join(url);
    ask(first);
    await first.sync();
    first.socket.close();
    await until(() => server.stats().sockets === 0);
    const second = await join(url);
    ask(second);
    expect((await second.closed)[0]).toBe(1013);
  });

  it('spares the clients of a popular document while those that have gone fill the budget', async () => {
    const { url, pubsub } = await serveTicks({ execute: never });
    const popular = `${TICK} # ${text.slice(190_000)}`;
    const clients = [await join(url), await join(url), await join(url), await join(url)];
    for (const client of clients) client.subscribe('1', popular);
    await until(() => pubsub.stats().subscriptions === 4);
    for (const size of [400_000, 100_000, 30_000, 15_000]) {
      const leaver = await join(url);
      leaver.subscribe('1', '{ a }', { variables: { v: 'x'.repeat(size) } });
      leaver.socket.close();
      await leaver.closed;
    }
    expect(pubsub.stats().subscriptions).toBeGreaterThanOrEqual(3);
  });

  it('releases whatever has ended, and counts a shared document once', async () => {
    const { url, pubsub, server } = await serveTicks({ subscribe: createSubscribe({ scope: () => 'all' }) });
    const long = `${TICK} # ${text.slice(170_000)}`;
    const clients = await Promise.all(Array.from({ length: 12 }, () => join(url)));
    for (const [n, client] of clients.entries()) {
      const leaver = await join(url, { text: text.slice(150_000) });
      leaver.subscribe('left', `${long}${n}`);
      await leaver.sync();
      leaver.socket.terminate();
      await until(() => server.stats().sockets === 12);
      client.subscribe('kept', long);
      for (const query of ['{ a }', '{ nothing }', TICK]) {
        client.subscribe(query, query, { variables: { v: text.slice(150_000) } });
        client.send({ id: query, type: 'complete' });
      }
      await client.sync();
    }
    expect([server.stats().sockets, pubsub.stats().subscriptions]).toEqual([12, 12]);
  });
});
