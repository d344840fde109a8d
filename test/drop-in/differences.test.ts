import { withFilter as distWithFilter } from 'graphql-redis-subscriptions/dist/with-filter';
import { expect, test, vi } from 'vitest';
import { withFilter } from '../../src';
import { listen, publishAll } from '../support/messages';
import { incumbent, ours, useServer } from './engines';

const { call, client, engine, reset, untilSubscribed } = useServer();

/** Checks what each library does in a difference that docs/migrating.md describes. */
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
  'the subscriptions of one tick are one call of subscribe',
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    const spy = vi.spyOn(pubsub.getSubscriber(), 'subscribe');
    await Promise.all([listen(pubsub, 'a'), listen(pubsub, 'b')]);
    return spy.mock.calls.map((args) => args.slice(0, -1));
  },
  [['a'], ['b']],
  [['a', 'b']],
);

differs(
  'the client gets a publish at the end of the tick',
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    const spy = vi.spyOn(pubsub.getPublisher(), 'sendCommand');
    await Promise.all([pubsub.publish('room', 1), pubsub.getPublisher().get('key')]);
    return spy.mock.calls.map(([command]: any) => command.name);
  },
  ['publish', 'get'],
  ['get', 'publish'],
);

const withFilterOf = (PubSub): any => (PubSub === ours ? withFilter : distWithFilter);

differs(
  'a filter that throws skips the event, where that of dist/with-filter reached the client',
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    const filter = (n) => {
      if (n === 1) throw new Error('No user');
      return true;
    };
    const iterator = await withFilterOf(PubSub)(() => pubsub.asyncIterator('room'), filter)();
    const first = iterator.next().catch(({ message }) => message);
    await untilSubscribed(1);
    await publishAll(pubsub, 'room', [1, 2]);
    return first;
  },
  'No user',
  { value: 2, done: false },
);

differs(
  'the resolver of withFilter returns a promise, where that of dist/with-filter returned an iterator',
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    return (
      withFilterOf(PubSub)(
        () => pubsub.asyncIterator('room'),
        () => true,
      )() instanceof Promise
    );
  },
  false,
  true,
);
