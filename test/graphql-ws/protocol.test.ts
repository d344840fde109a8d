import { once } from 'node:events';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { until } from '../../devkit/until';
import { compare, type Scenario, type ScenarioContext } from './compare';
import { connect, listen, TICK } from './rig';

const burst = Array.from({ length: 200 }, (_, n) => n);
const burstFrames = `ack${' next'.repeat(burst.length)}`;

const ask = (query: string) => async (stage: ScenarioContext) => {
  await stage.init();
  stage.subscribe('a', query);
};

/** A scenario that delivers one event, and then does something that closes the socket. */
const interrupted = (code: number, action: (stage: ScenarioContext) => unknown): Scenario => ({
  async script(stage) {
    await stage.start();
    await stage.publish(1);
    await stage.received(2);
    await action(stage);
  },
  frames: 'ack next',
  code,
});

/** The source gives two events of the engine and then ends with `last`. */
const ending = (last: () => void, frames: string): Scenario => ({
  options: ({ source }) => ({
    roots: {
      subscription: {
        async *tick() {
          for await (const event of source()) {
            yield event;
            if ((event as { n: number }).n === 2) return last();
          }
        },
      },
    },
  }),
  async script(stage) {
    await stage.start();
    await stage.publish(1, 2);
  },
  frames,
});

const slowToSubscribe: Scenario['options'] = ({ held, source, note }) => ({
  roots: { subscription: { tick: () => (note('resolver'), held.then(source)) } },
});

const scenarios: Record<string, Scenario> = {
  'a frame that is not JSON': interrupted(4400, ({ socket }) => socket.send('{')),
  'a frame of an unknown type': interrupted(4400, ({ send }) => send({ type: 'start' })),
  'a frame that only a server sends': interrupted(4500, ({ send }) => send({ type: 'connection_ack' })),
  'a frame that is not UTF-8': interrupted(1007, ({ socket }) =>
    socket.send(Buffer.of(255), { binary: false }),
  ),
  'a frame past maxPayload': {
    ...interrupted(1009, ({ socket }) => socket.send('x'.repeat(2000))),
    ws: { maxPayload: 1000 },
  },
  'a ping frame': {
    async script({ socket, send }) {
      socket.ping('hello');
      expect(String(await once(socket, 'pong'))).toBe('hello');
      send({ type: 'ping' });
    },
    frames: 'pong',
  },
  'a binary frame': { script: ({ socket }) => socket.send(Buffer.from('{"type":"ping"}')), frames: 'pong' },
  'a duplicate id': interrupted(4409, ({ subscribe }) => subscribe('a')),
  'a second init': interrupted(4429, ({ send }) => send({ type: 'connection_init' })),
  'a client that vanishes': interrupted(1006, ({ socket }) => socket.terminate()),
  'an error on the server': interrupted(4500, ({ wsServer }) => wsServer.emit('error', new Error('boom'))),
  dispose: interrupted(1001, async ({ server }) => {
    await server.dispose();
    await expect(server.dispose()).rejects.toThrow('not running');
  }),
  'subscribing before init': { script: ({ subscribe }) => subscribe('a'), frames: '', code: 4401 },
  'no subprotocol': { protocol: '', script() {}, frames: '', code: 4406 },
  'ping and pong messages': {
    async script({ send, called }) {
      send({ type: 'pong', payload: { a: 1 } });
      await called('onPong');
      send({ type: 'ping', payload: { b: 2 } });
    },
    frames: 'pong',
  },
  'a query that does not parse': { script: ask('{'), frames: 'ack', code: 4500 },
  'an operation that cannot be told': {
    script: ask('query A { hello } query B { hello }'),
    frames: 'ack error',
  },
  'a client that never pongs': {
    keepAlive: 20,
    // The oldest ws that is supported has no `autoPong` option.
    script({ socket }) {
      socket.pong = () => {};
    },
    frames: '',
    code: 1006,
  },
  'an id that needs escaping': {
    async script(stage) {
      await stage.start('"\\\n\u0000\u2028😀\ud800$&","type":"error');
      await stage.publish(1);
    },
    frames: 'ack next',
  },
  'an id that is used again': {
    async script(stage) {
      await stage.start();
      await stage.publish(1);
      await stage.received(2);
      stage.send({ id: 'a', type: 'complete' });
      await stage.called('onComplete');
      await stage.publish(2);
      await stage.start();
      await stage.publish(3);
    },
    frames: 'ack next next',
  },
  'a burst': {
    async script(stage) {
      await stage.start();
      await stage.publish(...burst);
    },
    frames: burstFrames,
  },
  compression: {
    ws: { perMessageDeflate: { threshold: 0 } },
    async script(stage) {
      expect(stage.socket.extensions).toBe('permessage-deflate');
      await stage.start();
      await stage.publish(...burst);
    },
    frames: burstFrames,
  },
  'a result past the mark at which reading stops': {
    bare: true,
    async script(stage) {
      await stage.start();
      await stage.pubsub.publish('tick', { n: 1, text: 'x'.repeat(4.5 * 2 ** 20) });
      await stage.received(2);
      stage.send({ type: 'ping' });
    },
    frames: 'ack next pong',
  },
  'a source that ends': ending(() => {}, 'ack next next complete'),
  'a source that fails': ending(() => {
    throw new Error('source failed');
  }, 'ack next next error'),
  'a subscribe resolver that fails': {
    options: () => ({ roots: { subscription: { tick: () => Promise.reject(new Error('forbidden')) } } }),
    script: ask(TICK),
    frames: 'ack next complete',
  },
  'a client that completes during subscribe': {
    options: slowToSubscribe,
    async script(stage) {
      await ask(TICK)(stage);
      await stage.called('resolver');
      stage.send({ id: 'a', type: 'complete' });
      stage.send({ type: 'ping' });
      await stage.received(2);
      stage.release();
      await stage.called('onComplete');
    },
    frames: 'ack pong',
  },
  'a client that leaves during subscribe': {
    options: slowToSubscribe,
    async script(stage) {
      await ask(TICK)(stage);
      await stage.called('resolver');
      stage.socket.close(1000);
      await stage.called('onClose');
      stage.release();
      await stage.called('onComplete');
    },
    frames: 'ack',
    code: 1000,
  },
};

describe.each([
  ['stock subscribe', false],
  ['shared execution', true],
])('useServer on %s answers as graphql-ws does', (_, shared) => {
  it.each(Object.entries(scenarios))('to %s', (_name, scenario) => compare(shared, scenario));
});

describe('useServer', () => {
  it('keeps a client that answers every ping', async () => {
    const { url, wsServer } = await listen({ connectionInitWaitTimeout: 0 }, { keepAlive: 150 });
    const client = await connect(url);
    let pongs = 0;
    [...wsServer.clients][0]!.on('pong', () => pongs++);
    await until(() => pongs >= 3);
    client.socket.close(1000);
    expect(await client.closed).toEqual([1000, '']);
  });

  it('logs an onDisconnect that throws, where graphql-ws leaves the rejection unhandled', async () => {
    const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => logged.mockRestore());
    const error = new Error('boom');
    const { url } = await listen({ onDisconnect: () => Promise.reject(error) });
    const client = await connect(url);
    await client.init();
    client.socket.close();
    await until(() => logged.mock.calls.length > 0);
    expect(logged.mock.calls).toEqual([[expect.stringContaining('closed'), error]]);
  });
});
