// Puts each library behind one small interface, set up as its README shows. A library is loaded only
// by the process that measures it.
import { Redis } from 'ioredis';
import type { Address, Contender, Run, Sample } from './harness/row';
import type { Message } from './workloads/message';

/** What the workloads need of a library. */
export interface Engine {
  publish(topic: string, message: Message): Promise<unknown> | void;
  iterate(topic: string): AsyncIterableIterator<Message>;
  /** Only the messages of one room, through the library's usual filter. */
  iterateRoom(topic: string, room: string): AsyncIterable<Message> | Promise<AsyncIterable<Message>>;
  /** One round trip on the subscriber's connection, behind all that was sent on it. */
  ping(): Promise<unknown>;
  close(): Promise<unknown>;
}

/** Makes an engine and resolves once it is connected. */
export type Open<Servers = Address> = (servers: Servers) => Promise<Engine>;

/** Measures one sample on a connected engine. */
export type Workload<Servers = Address> = (engine: Engine, run: Run<Servers>) => Promise<Sample>;

interface RedisPubSubLike {
  publish(topic: string, message: Message): Promise<unknown>;
  asyncIterator(topic: string): AsyncIterableIterator<unknown>;
  getPublisher(): { ping(): Promise<unknown> };
  getSubscriber(): { ping(): Promise<unknown> };
  close(): Promise<unknown>;
}

type WithFilter = typeof import('graphql-subscriptions').withFilter<Message, { topic: string; room: string }>;

/** An engine from anything with the incumbent's API, for rows that need other options. */
export async function fromRedisPubSub(pubsub: RedisPubSubLike, withFilter: WithFilter): Promise<Engine> {
  await Promise.all([pubsub.getPublisher().ping(), pubsub.getSubscriber().ping()]);
  const resolver = withFilter(
    (_, args) => pubsub.asyncIterator(args!.topic),
    (message, args) => message!.room === args!.room,
  );
  return {
    publish: (topic, message) => pubsub.publish(topic, message),
    iterate: (topic) => pubsub.asyncIterator(topic) as AsyncIterableIterator<Message>,
    iterateRoom: (topic, room) => resolver(undefined, { topic, room }),
    ping: () => pubsub.getSubscriber().ping(),
    close: () => pubsub.close(),
  };
}

/** This package, by its name: the build in `dist`, which is what users run. */
export const ours: Open = async (connection) => {
  const { RedisPubSub, withFilter } = await import('graphql-redis-pubsub');
  return fromRedisPubSub(new RedisPubSub({ connection }), withFilter);
};

/** `graphql-redis-subscriptions` with the `withFilter` of `graphql-subscriptions`. */
export const incumbent: Open = async (connection) => {
  const { RedisPubSub } = await import('graphql-redis-subscriptions');
  const { withFilter } = await import('graphql-subscriptions');
  return fromRedisPubSub(new RedisPubSub({ connection }), withFilter);
};

/** GraphQL Yoga's `createPubSub` and `filter` on its Redis event target. */
export const yoga: Open = async (connection) => {
  const { createRedisEventTarget } = await import('@graphql-yoga/redis-event-target');
  const { createPubSub, filter, pipe } = await import('@graphql-yoga/subscription');
  const publishClient = new Redis(connection);
  const subscribeClient = new Redis(connection);
  await Promise.all([publishClient.ping(), subscribeClient.ping()]);
  const pubsub = createPubSub<Record<string, [Message]>>({
    eventTarget: createRedisEventTarget({ publishClient, subscribeClient }),
  });
  return {
    publish: (topic, message) => pubsub.publish(topic, message),
    iterate: (topic) => pubsub.subscribe(topic),
    iterateRoom: (topic, room) =>
      pipe(
        pubsub.subscribe(topic),
        filter((message: Message) => message.room === room),
      ),
    ping: () => subscribeClient.ping(),
    close: () => Promise.all([publishClient.quit(), subscribeClient.quit()]),
  };
};

/** The same library on clients whose `sendCommand` is wrapped as a tracer wraps it, less the cost of the spans. */
export function traced(open: Open): Open {
  return (connection) => {
    // oxlint-disable-next-line typescript/unbound-method -- it is called with its client below
    const { sendCommand } = Redis.prototype;
    if (sendCommand.name === 'tracedSendCommand') return open(connection);
    Redis.prototype.sendCommand = function tracedSendCommand(command, stream) {
      const result = sendCommand.call(this, command, stream);
      const { resolve, reject } = command;
      command.resolve = (reply) => resolve(reply);
      command.reject = (error) => reject(error);
      return result;
    };
    return open(connection);
  };
}

/** A contender that runs a workload on a fresh engine for each sample. */
export function on<Servers>(open: Open<Servers>, workload: Workload<Servers>): Contender<Servers> {
  return async (run) => {
    const engine = await open(run.servers);
    const sample = await workload(engine, run);
    await engine.close();
    return sample;
  };
}

/** The same workload on all three libraries. */
export function onEach(workload: Workload): Record<string, Contender> {
  return { ours: on(ours, workload), incumbent: on(incumbent, workload), yoga: on(yoga, workload) };
}
