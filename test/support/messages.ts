import { until } from '../../devkit/until';

/** What an iterator that has ended answers. */
export const DONE = { value: undefined, done: true };

/** `from`, `from + 1`, …, `count` numbers in all. */
export const range = (count: number, from = 0) => Array.from({ length: count }, (_, i) => from + i);

/** Lets everything that is already due run, timers excepted. */
export const nextTurn = () => new Promise((resolve) => setImmediate(resolve));

/** Subscribes a listener that keeps what it gets. `got(n)` waits for `n` messages and returns all. */
export async function listen(pubsub, topic: string, options?: object) {
  const messages: any[] = [];
  const id = await pubsub.subscribe(topic, (message) => void messages.push(message), options);
  async function got(count: number) {
    await until(() => messages.length >= count, `${count} messages on ${topic}`);
    return messages;
  }
  return { id, messages, got };
}

/** An iterator whose subscription is confirmed. */
export async function open(pubsub, topics: string | string[], options?: object) {
  const iterator = pubsub.asyncIterator(topics, options);
  await iterator.ready();
  return iterator;
}

/** Publishes all the payloads in one tick. */
export const publishAll = (pubsub, topic: string, payloads: unknown[]) =>
  Promise.all(payloads.map((payload) => pubsub.publish(topic, payload)));

/**
 * Publishes, and waits until the engine has dispatched every payload and that tick is over.
 * A subscriber that hasn't got a payload by then never will, so a test can prove that without sleeping.
 */
export async function deliver(pubsub, topic: string, payloads: unknown[]) {
  const witness = await listen(pubsub, topic);
  await publishAll(pubsub, topic, payloads);
  await witness.got(payloads.length);
  pubsub.unsubscribe(witness.id);
  await nextTurn();
}

/** The next `count` values. Fails if the iterator ends first. */
export async function take(iterator, count: number) {
  const values: any[] = [];
  while (values.length < count) {
    const { value, done } = await iterator.next();
    if (done) throw new Error(`The iterator ended after ${values.length} of ${count} values`);
    values.push(value);
  }
  return values;
}

/** A promise that the test settles. */
export function deferred<T = any>() {
  let resolve!: (value?: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((res, rej) => {
    resolve = res as typeof resolve;
    reject = rej;
  });
  return { promise, resolve, reject };
}

/** Whether the promise is still unsettled once everything already due has run. */
export function isPending(promise: Promise<unknown>) {
  const settled = () => false;
  return Promise.race([promise.then(settled, settled), nextTurn().then(() => true)]);
}

/** The reason that the promise rejects with. Fails if it resolves. */
export function rejection(promise: Promise<unknown>): Promise<any> {
  return promise.then(
    () => Promise.reject(new Error('Expected a rejection')),
    (error) => error,
  );
}

/** A function that throws `error`. */
export const throwing = (error: unknown) => () => {
  throw error;
};
