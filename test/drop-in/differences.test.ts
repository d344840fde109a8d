import { expect, test, vi } from 'vitest';
import { listen } from '../support/messages';
import { incumbent, ours, useServer } from './engines';

const { call, client, engine, reset } = useServer();

/** Holds both sides of a difference that docs/migrating.md describes. */
function differs(name: string, program: (PubSub) => Promise<unknown>, before: unknown, now: unknown) {
  test(`${name}`, async () => {
    expect(await program(incumbent), 'graphql-redis-subscriptions').toEqual(before);
    await reset();
    expect(await program(ours)).toEqual(now);
  });
}

/** Publishes to `room`, and waits until the engine has dispatched that. */
async function send(pubsub, body: string | Buffer) {
  const last = await listen(pubsub, 'last');
  await call('PUBLISH', 'room', body);
  await call('PUBLISH', 'last', '0');
  await last.got(1);
}

const receiving = (body: string | Buffer, options?: object) => async (PubSub) => {
  const pubsub = await engine(PubSub, options);
  const { messages } = await listen(pubsub, 'room');
  await send(pubsub, body);
  return messages;
};

differs(
  'a deserializer gets the exact bytes',
  receiving(Buffer.from([0xff]), { deserializer: (body) => body.toString('hex') }),
  ['efbfbd'],
  ['ff'],
);

differs('JSON after a byte-order mark is parsed', receiving('\ufeff[1]'), ['\ufeff[1]'], [[1]]);

differs(
  'a topic and a pattern with the same text are two subscriptions',
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    const listeners = [await listen(pubsub, 'r*', { pattern: true }), await listen(pubsub, 'r*')];
    await send(pubsub, '1');
    return listeners.map(({ messages }) => messages);
  },
  [[1], [1]],
  [[1], []],
);

differs(
  'a subscriber that another engine uses is duplicated',
  async (PubSub) => {
    const subscriber = client();
    const engines = [
      await engine(PubSub, { publisher: client(), subscriber }),
      await engine(PubSub, { publisher: client(), subscriber }),
    ];
    return engines.map((pubsub) => pubsub.getSubscriber() === subscriber);
  },
  [true, true],
  [true, false],
);

differs(
  "commands don't go through the client's methods",
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    const spies = [vi.spyOn(pubsub.getPublisher(), 'publish'), vi.spyOn(pubsub.getSubscriber(), 'subscribe')];
    const listener = await listen(pubsub, 'room');
    await pubsub.publish('room', 1);
    await listener.got(1);
    return spies.map(({ mock }) => mock.calls.length);
  },
  [1, 1],
  [1, 1],
);
