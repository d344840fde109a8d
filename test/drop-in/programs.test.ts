import { buildSchema, parse, subscribe } from 'graphql';
import { withFilter } from 'graphql-subscriptions';
import { expect, test, vi } from 'vitest';
import { until } from '../../devkit/until';
import { DONE, isPending, listen, publishAll, rejection, take, throwing } from '../support/messages';
import { incumbent, ours, useServer } from './engines';

const { address, call, client, engine, reset, untilSubscribed } = useServer();

/** Runs one program on both libraries. The outcome is spelled out, so that two empty runs can't agree. */
function same(name: string, program: (PubSub) => Promise<unknown>, outcome: unknown) {
  test(`${name}`, async () => {
    const theirs = await program(incumbent);
    expect(theirs, 'graphql-redis-subscriptions').toStrictEqual(outcome);
    await reset();
    expect(await program(ours)).toStrictEqual(theirs);
  });
}

/** What a listener gets for bodies that another program published. */
async function receive(pubsub, bodies: (string | Buffer)[], topic = 'room.1', options?: object) {
  const listener = await listen(pubsub, topic, options);
  for (const body of bodies) await call('PUBLISH', 'room.1', body);
  return listener.got(bodies.length);
}

function thrownBy(action: () => unknown) {
  try {
    action();
  } catch (error) {
    return (error as Error).message;
  }
}

same(
  'ids count up from 0, and a listener gets one argument',
  async (PubSub) => {
    const pubsub = await engine(PubSub, { connection: address() });
    const calls: unknown[] = [];
    const ids: number[] = [];
    for (const name of ['first', 'second', 'third']) {
      ids.push(await pubsub.subscribe('room', (...args) => calls.push([name, args])));
    }
    const results = [pubsub.unsubscribe(ids[1]), await pubsub.publish('room', { n: 1 })];
    await until(() => calls.length >= 2);
    return { ids, results, calls };
  },
  {
    ids: [0, 1, 2],
    results: [undefined, undefined],
    calls: [
      ['first', [{ n: 1 }]],
      ['third', [{ n: 1 }]],
    ],
  },
);

same(
  'an id that is unknown or used up makes unsubscribe throw',
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    const { id } = await listen(pubsub, 'room');
    pubsub.unsubscribe(id);
    await untilSubscribed(0);
    return [id, 99].map((unknown) => thrownBy(() => pubsub.unsubscribe(unknown)));
  },
  ['There is no subscription of id "0"', 'There is no subscription of id "99"'],
);

same(
  'a reviver with a deserializer is refused',
  async (PubSub) => thrownBy(() => new PubSub({ connection: address(), reviver() {}, deserializer() {} })),
  "Reviver and deserializer can't be used together",
);

same(
  'bodies that are not JSON arrive as text',
  async (PubSub) => receive(await engine(PubSub), ['plain', '', '{"cut":', ' 7 ', Buffer.from([0x61, 0xff])]),
  ['plain', '', '{"cut":', 7, 'a\ufffd'],
);

same(
  'a reviver sees every key, and the body arrives as it came if it throws',
  async (PubSub) => {
    function reviver(key, value) {
      if (key === 'bad') throw new Error('no');
      return key === 'at' ? new Date(value) : value;
    }
    return receive(await engine(PubSub, { reviver }), ['{"deep":[{"at":5}]}', '{"bad":1}']);
  },
  [{ deep: [{ at: new Date(5) }] }, '{"bad":1}'],
);

same(
  'a deserializer gets a Buffer, the channel and the pattern',
  async (PubSub) => {
    const pubsub = await engine(PubSub, { deserializer: (...args) => args });
    const [exact] = await receive(pubsub, ['é']);
    return [exact, ...(await receive(pubsub, ['ü'], 'room.*', { pattern: true }))];
  },
  [
    [Buffer.from('é'), { channel: 'room.1', pattern: undefined }],
    [Buffer.from('ü'), { channel: 'room.1', pattern: 'room.*' }],
  ],
);

same(
  'the body arrives as it came if the deserializer throws',
  async (PubSub) => receive(await engine(PubSub, { deserializer: throwing(new Error('no')) }), ['{"n":1}']),
  ['{"n":1}'],
);

same(
  'messageBuffer delivers bytes, and leaves patterns decoded',
  async (PubSub) => {
    const pubsub = await engine(PubSub, { messageEventName: 'messageBuffer' });
    const exact = [...(await receive(pubsub, [Buffer.from([0xff, 0]), '{"n":1}']))];
    return [...exact, ...(await receive(pubsub, ['{"n":2}'], 'room.*', { pattern: true }))];
  },
  [Buffer.from([0xff, 0]), Buffer.from('{"n":1}'), { n: 2 }],
);

same(
  'pmessageBuffer delivers bytes to patterns',
  async (PubSub) => {
    const pubsub = await engine(PubSub, { pmessageEventName: 'pmessageBuffer' });
    return receive(pubsub, [Buffer.from([0xff, 0]), '1'], 'room.*', { pattern: true });
  },
  [Buffer.from([0xff, 0]), Buffer.from('1')],
);

same(
  'messageBuffer gives a deserializer the exact bytes',
  async (PubSub) => {
    const deserializer = (body, { channel }) => `${channel} ${body.toString('hex')}`;
    const pubsub = await engine(PubSub, { messageEventName: 'messageBuffer', deserializer });
    return receive(pubsub, [Buffer.from([0xff, 0])]);
  },
  ['room.1 ff00'],
);

same(
  'patterns are globs, and overlapping ones each get the message',
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    const globs = ['room.*', 'room.?', 'room.[ab]', 'room.\\*'];
    const listeners = await Promise.all(globs.map((glob) => listen(pubsub, glob, { pattern: true })));
    const last = await listen(pubsub, 'last');
    for (const topic of ['room.a', 'room.c', 'room.ab', 'room.*', 'hall', 'last']) {
      await pubsub.publish(topic, topic);
    }
    await last.got(1);
    return listeners.map(({ messages }) => messages);
  },
  [['room.a', 'room.c', 'room.ab', 'room.*'], ['room.a', 'room.c', 'room.*'], ['room.a'], ['room.*']],
);

same(
  'triggerTransform gets any trigger and options, and applies to subscribing only',
  async (PubSub) => {
    const calls: unknown[] = [];
    function triggerTransform(trigger, options) {
      calls.push([trigger, options]);
      return [trigger, options.path ?? []].flat().join('.');
    }
    const pubsub = await engine(PubSub, { triggerTransform });
    const listener = await listen(pubsub, 'room', { path: [1] });
    await pubsub.subscribe(['hall', 2], () => {});
    await pubsub.subscribe('yard', () => {}, 'any value');
    const first = pubsub.asyncIterator('attic', { path: ['x'] }).next();
    await untilSubscribed(4);
    for (const topic of ['room', 'attic', 'room.1', 'attic.x']) await pubsub.publish(topic, topic);
    const channels: string[] = await call('PUBSUB', 'CHANNELS');
    return { calls, channels: channels.toSorted(), got: [await listener.got(1), (await first).value] };
  },
  {
    calls: [
      ['room', { path: [1] }],
      [['hall', 2], {}],
      ['yard', 'any value'],
      ['attic', { path: ['x'] }],
    ],
    channels: ['attic.x', 'hall.2', 'room.1', 'yard'],
    got: [['room.1'], 'attic.x'],
  },
);

same(
  'connectionListener hears each client connect, and each error',
  async (PubSub) => {
    const calls: unknown[] = [];
    const pubsub = await engine(PubSub, { connectionListener: (error) => calls.push(error) });
    pubsub.getPublisher().stream.destroy(new Error('cut'));
    await until(() => calls.length >= 4);
    return calls;
  },
  [undefined, undefined, new Error('cut'), undefined],
);

same(
  'supplied clients are used, kept from connectionListener, and quit',
  async (PubSub) => {
    const calls: unknown[] = [];
    const [publisher, subscriber] = [client(), client()];
    const pubsub = await engine(PubSub, { publisher, subscriber, connectionListener: () => calls.push(1) });
    const got = await receive(pubsub, ['1']);
    const used = [pubsub.getPublisher() === publisher, pubsub.getSubscriber() === subscriber];
    const closed = await pubsub.close();
    await until(() => publisher.status === 'end' && subscriber.status === 'end');
    return { calls, got, used, closed };
  },
  { calls: [], got: [1], used: [true, true], closed: ['OK', 'OK'] },
);

same(
  "the subscriber client still emits 'message' to its owner",
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    const heard: unknown[] = [];
    pubsub.getSubscriber().on('message', (...args) => heard.push(args));
    await receive(pubsub, ['{"n":1}']);
    return heard;
  },
  [['room.1', '{"n":1}']],
);

for (const method of ['asyncIterator', 'asyncIterableIterator']) {
  same(
    `${method} subscribes at the first next(), merges topics and ends at return()`,
    async (PubSub) => {
      const pubsub = await engine(PubSub);
      const iterator = pubsub[method](['a', 'b']);
      await pubsub.publish('a', 'early');
      const reading = take(iterator, 3);
      await untilSubscribed(2);
      for (const topic of ['b', 'a', 'b']) await pubsub.publish(topic, topic);
      const values = await reading;
      const pending = iterator.next();
      const ends = [await iterator.return('ignored'), await pending, await iterator.next()];
      await untilSubscribed(0);
      return { values, ends, iterable: iterator[Symbol.asyncIterator]() === iterator };
    },
    { values: ['b', 'a', 'b'], ends: [DONE, DONE, DONE], iterable: true },
  );
}

same(
  'throw() ends an iterator and rejects',
  async (PubSub) => {
    const iterator = (await engine(PubSub)).asyncIterator('room');
    const pending = iterator.next();
    await untilSubscribed(1);
    const error = await rejection(iterator.throw(new Error('stop')));
    await untilSubscribed(0);
    return [error, await pending];
  },
  [new Error('stop'), DONE],
);

same(
  'close() sends what was published, and leaves next() waiting',
  async (PubSub) => {
    const listener = await listen(await engine(PubSub), 'news');
    const pubsub = await engine(PubSub);
    const pending = pubsub.asyncIterator('room').next();
    await untilSubscribed(2);
    const [, closed] = await Promise.all([publishAll(pubsub, 'news', [1, 2]), pubsub.close()]);
    return { closed, got: await listener.got(2), waiting: await isPending(pending) };
  },
  { closed: ['OK', 'OK'], got: [1, 2], waiting: true },
);

same(
  'iterators go through the methods of a subclass',
  async (PubSub) => {
    const log: unknown[] = [];
    class Enveloped extends PubSub {
      async publish(topic, payload) {
        log.push(['publish', topic]);
        await super.publish(`app:${topic}`, { payload });
      }
      async subscribe(topic, onMessage, options) {
        log.push(['subscribe', topic, options]);
        await Promise.resolve();
        return 100 + (await super.subscribe(`app:${topic}`, ({ payload }) => onMessage(payload), options));
      }
      unsubscribe(id) {
        log.push(['unsubscribe', id]);
        super.unsubscribe(id - 100);
      }
    }
    const pubsub = await engine(Enveloped);
    const iterator = pubsub.asyncIterator(['a', 'b'], { tenant: 7 });
    const reading = take(iterator, 2);
    await untilSubscribed(2);
    await pubsub.publish('b', 1);
    await pubsub.publish('a', 2);
    const values = await reading;
    await iterator.return();
    await untilSubscribed(0);
    return { values, log };
  },
  {
    values: [1, 2],
    log: [
      ['subscribe', 'a', { tenant: 7 }],
      ['subscribe', 'b', { tenant: 7 }],
      ['publish', 'b'],
      ['publish', 'a'],
      ['unsubscribe', 100],
      ['unsubscribe', 101],
    ],
  },
);

same(
  'a subclass can refuse a subscription',
  async (PubSub) => {
    class Guarded extends PubSub {
      subscribe = () => Promise.reject(new Error('forbidden'));
    }
    return rejection((await engine(Guarded)).asyncIterator('room').next());
  },
  new Error('forbidden'),
);

same(
  'a subclass may have fields of any name',
  async (PubSub) => {
    class Named extends PubSub {
      options = 'mine';
      hub = 'mine';
      listeners = 'mine';
      logger = 'mine';
    }
    return receive(await engine(Named), ['1']);
  },
  [1],
);

same(
  'an engine works behind a Proxy',
  async (PubSub) => {
    const pubsub = new Proxy(await engine(PubSub), {});
    const first = pubsub.asyncIterator('room').next();
    await untilSubscribed(1);
    await pubsub.publish('room', 1);
    return [await first, await pubsub.close()];
  },
  [{ value: 1, done: false }, ['OK', 'OK']],
);

same(
  'a GraphQL subscription runs through the stock withFilter',
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    const schema = buildSchema('type Query { ok: Int } type Subscription { said(room: Int): String }');
    schema.getSubscriptionType()!.getFields().said!.subscribe = withFilter(
      () => pubsub.asyncIterableIterator('said'),
      (payload: any, args: any) => payload.room === args.room,
    );
    const results: any = await subscribe({ schema, document: parse('subscription { said(room: 1) }') });
    const reading = take(results, 2);
    await untilSubscribed(1);
    const payloads = [1, 2, 1].map((room, i) => ({ room, said: `#${i}` }));
    await publishAll(pubsub, 'said', payloads);
    const values = await reading;
    await results.return();
    await untilSubscribed(0);
    return values.map(({ data }) => data.said);
  },
  ['#0', '#2'],
);

same(
  "spies on the clients' methods see the same calls",
  async (PubSub) => {
    const pubsub = await engine(PubSub);
    const spies = [vi.spyOn(pubsub.getPublisher(), 'publish'), vi.spyOn(pubsub.getSubscriber(), 'subscribe')];
    const listener = await listen(pubsub, 'room');
    await pubsub.publish('room', 1);
    await listener.got(1);
    return spies.map(({ mock }) =>
      mock.calls[0].map((arg) => (typeof arg === 'function' ? 'callback' : arg)),
    );
  },
  [
    ['room', '1'],
    ['room', 'callback'],
  ],
);
