import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { until } from '../../devkit/until';
import { type Rig, useHarness } from '../contract/harness';
import { ioredis5, memory } from '../contract/harnesses';
import { deferred, DONE, nextTurn } from '../support/messages';

const SEED = 1;
const TOPICS = ['a', 'b', 'c'];
const PATTERN = '*';

/** A listener or an iterator: what the model says of it, then what it has seen. */
interface Consumer {
  topics: string[];
  state: 'new' | 'joining' | 'live' | 'refused' | 'closed' | 'ended';
  /** Messages that it may get: they were on their way at some time while it was subscribing or subscribed. */
  may: number[];
  /** Those of them that it can't miss, because they were published after its confirmation. */
  must: number[];
  got: number[];
  id?: number;
  iterator?: any;
  /** The answer to each `next()`, undefined while there is none. */
  reads: unknown[];
}

const hears = ({ topics }: Consumer, topic: string) => topics.includes(topic) || topics.includes(PATTERN);
const isSubscribed = ({ state }: Consumer) => state === 'joining' || state === 'live';
const pick = <T>(from: T[], index: number): T | undefined => from[index % from.length];

/** Applies each step to an engine and to the model. Only `turn` and `settle` wait, so the other steps race. */
class Run {
  private readonly consumers: Consumer[] = [];
  private readonly work: Promise<unknown>[] = [];
  private unsettled: { topic: string; message: number }[] = [];
  private published = 0;
  private closed: false | 'waiting' | 'ended' = false;
  private marker = deferred();

  constructor(
    private readonly rig: Rig,
    private readonly pubsub = rig.engine(),
  ) {}

  async start() {
    await this.pubsub.subscribe(this.rig.topic('marker'), () => this.marker.resolve());
  }

  subscribe(topic: string) {
    const consumer = this.add([topic]);
    const listener = (message) => {
      // This shows up as a message that was never published.
      consumer.got.push(isSubscribed(consumer) ? message : -1);
    };
    const subscribing = this.pubsub.subscribe(this.name(topic), listener, { pattern: topic === PATTERN });
    this.join(
      consumer,
      subscribing.then((id) => (consumer.id = id)),
    );
  }

  unsubscribe(index: number) {
    const holders = this.consumers.filter(({ id, state }) => id !== undefined && state !== 'ended');
    const consumer = pick(holders, index);
    if (!consumer) return;
    consumer.state = 'ended';
    this.pubsub.unsubscribe(consumer.id);
  }

  iterate(topics: string[]) {
    const names = topics.map((topic) => this.name(topic));
    this.add(topics).iterator = this.pubsub.asyncIterator(names, { pattern: topics.includes(PATTERN) });
  }

  next(index: number) {
    const consumer = pick(this.iterators, index);
    if (!consumer) return;
    const { iterator, reads, got, state } = consumer;
    const place = reads.push(undefined) - 1;
    iterator.next().then(
      (result) => {
        reads[place] = result;
        if (!result.done) got.push(state === 'ended' ? -1 : result.value);
      },
      (error) => (reads[place] = error.code),
    );
    if (state !== 'new') return;
    if (this.closed === 'ended') consumer.state = 'ended';
    else if (this.closed) consumer.state = 'refused';
    else this.join(consumer, iterator.ready());
    if (consumer.state === 'refused') this.work.push(until(() => reads[0] === 'CLOSED', 'a refusal'));
  }

  return(index: number) {
    const consumer = pick(this.iterators, index);
    if (!consumer) return;
    consumer.state = 'ended';
    this.work.push(expect(consumer.iterator.return()).resolves.toEqual(DONE));
  }

  publish(topic: string) {
    const message = this.published++;
    const outcome = this.pubsub.publish(this.name(topic), message).catch((error) => error.code);
    this.work.push(expect(outcome).resolves.toBe(this.closed ? 'CLOSED' : undefined));
    this.unsettled.push({ topic, message });
    for (const consumer of this.consumers) {
      if (!isSubscribed(consumer) || !hears(consumer, topic)) continue;
      consumer.may.push(message);
      if (consumer.state === 'live') consumer.must.push(message);
    }
  }

  close(endIterators: boolean) {
    this.closed = endIterators ? 'ended' : this.closed || 'waiting';
    for (const consumer of this.consumers) {
      if (isSubscribed(consumer)) consumer.state = 'closed';
      if (endIterators && consumer.iterator && consumer.state !== 'new') consumer.state = 'ended';
    }
    this.work.push(expect(this.pubsub.close({ endIterators })).resolves.toEqual(['OK', 'OK']));
  }

  turn = nextTurn;

  /** Waits until nothing is on its way, then compares. */
  async settle() {
    await Promise.all(this.work.splice(0));
    if (!this.closed) {
      this.marker = deferred();
      await Promise.all([this.pubsub.publish(this.rig.topic('marker'), 0), this.marker.promise]);
    }
    this.unsettled = [];
    await nextTurn();
    for (const consumer of this.consumers) await this.compare(consumer);

    const topics = new Set(this.consumers.filter(isSubscribed).flatMap((consumer) => consumer.topics));
    await this.rig.untilSubscribed(this.closed ? 0 : topics.size + 1);
  }

  /** Unsubscribes each consumer individually, so that `close()` can't hide a leak. */
  async finish() {
    await this.settle();
    for (const consumer of this.consumers) {
      if (consumer.iterator) this.return(this.iterators.indexOf(consumer));
      else this.unsubscribe(0);
    }
    await this.settle();
    const markers = this.closed ? 0 : 1;
    expect(this.pubsub.stats()).toMatchObject({ subscriptions: markers, topics: markers, queued: 0 });
    expect(this.rig.events('error').filter(({ error }) => error.code !== 'CLOSED')).toEqual([]);
  }

  private async compare({ state, may, must, got, reads, iterator }: Consumer) {
    if (state === 'live') {
      const isServed = () => must.every((message) => got.includes(message));
      if (iterator) await until(() => got.length === reads.length || isServed(), 'next() to be answered');
      else expect(got).toEqual(expect.arrayContaining(must));
    }
    // Messages must arrive in order and once each, with none missing before the latest.
    const latest = got.at(-1) ?? -1;
    expect(got).toEqual(may.filter((m) => got.includes(m) || (m < latest && must.includes(m))));
    if (!iterator) return;

    const rest = reads.slice(got.length);
    expect(reads.slice(0, got.length)).toEqual(got.map((value) => ({ value, done: false })));
    const over = state === 'ended' || state === 'refused';
    if (over && reads[0] === 'CLOSED') rest.shift();
    expect(rest).toEqual(rest.map(() => (over ? DONE : undefined)));
  }

  private join(consumer: Consumer, confirmation: Promise<unknown>) {
    if (this.closed) {
      consumer.state = 'refused';
      this.work.push(expect(confirmation).rejects.toMatchObject({ code: 'CLOSED' }));
      return;
    }
    consumer.state = 'joining';
    consumer.may = this.unsettled.filter(({ topic }) => hears(consumer, topic)).map(({ message }) => message);
    const confirmed = () => {
      if (consumer.state === 'joining') consumer.state = 'live';
    };
    const overtaken = (error) => expect([error.code, Boolean(this.closed)]).toEqual(['CLOSED', true]);
    this.work.push(confirmation.then(confirmed, overtaken));
  }

  private add(topics: string[]) {
    const consumer: Consumer = { topics, state: 'new', may: [], must: [], got: [], reads: [] };
    this.consumers.push(consumer);
    return consumer;
  }

  private get iterators() {
    return this.consumers.filter(({ iterator }) => iterator);
  }

  private name(topic: string) {
    return this.rig.topic(`room/${topic}`);
  }
}

const step = (weight: number, name: string, ...args: fc.Arbitrary<unknown>[]) => ({
  weight,
  arbitrary: fc.tuple(fc.constant(name), ...args),
});

const steps = fc.array(
  fc.oneof(
    step(8, 'subscribe', fc.constantFrom(...TOPICS, PATTERN)),
    step(8, 'unsubscribe', fc.nat(7)),
    step(8, 'iterate', fc.oneof(fc.subarray(TOPICS, { minLength: 1 }), fc.constant([PATTERN]))),
    step(20, 'next', fc.nat(7)),
    step(4, 'return', fc.nat(7)),
    step(24, 'publish', fc.constantFrom(...TOPICS)),
    step(8, 'turn'),
    step(8, 'settle'),
    step(1, 'close', fc.boolean()),
  ),
  { maxLength: 80, size: 'max' },
);

describe.each([ioredis5, memory])('$name', (harness) => {
  const rig = useHarness(harness);

  test('any interleaving agrees with the model, and leaves nothing subscribed', async () => {
    const property = fc.asyncProperty(steps, async (program) => {
      const run = new Run(rig);
      await run.start();
      for (const [name, ...args] of program) {
        const waiting = run[name](...args);
        if (waiting) await waiting;
      }
      await run.finish();
    });
    await fc.assert(property.afterEach(rig.reset), { seed: SEED, numRuns: 200 });
  });
});
