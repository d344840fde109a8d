import { setTimeout as sleep } from 'node:timers/promises';
import type { RedisPubSub } from '../src';
import { type Entry, type Message, now } from './history';

/** Messages a second, over all topics. */
export const RATE = 240;
/** Short, so that a silent fault costs a second and not ten. */
export const HEARTBEAT_MS = 500;
/** The topics' hash tags: two for each of three shards. */
export const TAGS = ['a', 'b', 'c', 'd', 'e', 'f'];
/** The applications' account. The run itself uses Redis's default one, so it can change this password. */
export const USER = { username: 'application', password: 'chaos' };

const TICK_MS = 25;
const CHURN_MS = 200;
/** Longer than the default `publishTimeout`. */
const SETTLE_MS = 12_000;

/** Notes what an application saw. */
export type Recorder = (entry: Entry) => void;

/** The numbered topics under a namespace. */
export const topicsOf = (namespace: string): string[] => TAGS.map((tag) => `${namespace}.{${tag}}`);

/** Publishes numbered messages to each topic in turn. The result stops it, and waits for every outcome. */
export function publishNumbers(
  pubsub: RedisPubSub,
  namespace: string,
  record: Recorder,
  { rate = RATE, from }: { rate?: number; from?: number } = {},
) {
  const topics = topicsOf(namespace);
  const pending = new Set<Promise<unknown>>();
  const start = now();
  let next = 0;

  function send(message: Message): void {
    const topic = message.n % topics.length;
    const settle = (type: 'confirmed' | 'rejected') => (result: unknown) => {
      pending.delete(outcome);
      const code = type === 'rejected' ? (result as { code?: string }).code : undefined;
      record({ type, topic, code, ...message, at: now() });
    };
    const outcome = pubsub.publish(topics[topic]!, message).then(settle('confirmed'), settle('rejected'));
    pending.add(outcome);
  }

  const ticks = setInterval(() => {
    const due = ((now() - start) * rate) / 1000;
    while (next < due) send({ n: next++, sentAt: now(), from });
  }, TICK_MS);
  // Applications commonly don't await a publish.
  const unawaited = setInterval(() => void pubsub.publish(`${namespace}.unawaited`, next), CHURN_MS);

  return async (): Promise<void> => {
    clearInterval(ticks);
    clearInterval(unawaited);
    await Promise.race([Promise.all(pending), sleep(SETTLE_MS)]);
    record({ type: 'unsettled', count: pending.size, at: now() });
  };
}

/** Reads every numbered topic, while other subscriptions come and go. Resolves once Redis has confirmed. */
export async function readNumbers(pubsub: RedisPubSub, namespace: string, record: Recorder) {
  const confirmations = topicsOf(namespace).map((name, topic) => {
    // Nothing catches this: an iterator that fails or ends counts as a crash.
    void (async () => {
      for await (const message of pubsub.asyncIterableIterator<Message>(name)) {
        record({ type: 'delivered', topic, ...message, at: now() });
      }
      throw new Error(`The iterator of ${name} ended`);
    })();
    // The incumbent's iterators don't tell when they are subscribed.
    return pubsub.subscribe(name, () => {});
  });
  await Promise.all(confirmations);

  let visits = 0;
  const churn = setInterval(() => {
    const visitor = pubsub.asyncIterableIterator(`${namespace}.visitor.${visits++}`);
    visitor.next().catch(() => {});
    setTimeout(() => void visitor.return!().catch(() => {}), CHURN_MS);
  }, CHURN_MS);
  return async (): Promise<void> => clearInterval(churn);
}
