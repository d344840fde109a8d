import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import type { Contender } from '../harness/row';

const REVOCATIONS = 1000;
const WARM_UP_REVOCATIONS = 200;

/**
 * The median time from a call of `revoke` in another process to the rejection of the one subscription that it covers.
 * Each is replaced before the next is revoked. Both processes read the machine's monotonic clock.
 */
export function revocationDelay(subscriptions: number): Contender {
  return async ({ servers }) => {
    const { RedisPubSub } = await import('graphql-redis-pubsub');
    const pubsub = new RedisPubSub({ connection: servers });
    const revoker = fork(join(__dirname, 'revoker.ts'), [JSON.stringify(servers)]);

    async function subscribe(user: number) {
      const iterator = pubsub.asyncIterator('news').guard({ tags: [`user:${user}`, 'everyone'] });
      await iterator.ready();
      return iterator;
    }
    const iterators = await Promise.all(Array.from({ length: subscriptions }, (_, user) => subscribe(user)));

    const delays: number[] = [];
    for (let round = 0; round < WARM_UP_REVOCATIONS + REVOCATIONS; round++) {
      const user = Math.floor(Math.random() * subscriptions);
      const ended = iterators[user]!.next().then(
        () => Promise.reject(new Error('A subscription ended without an error')),
        (error: { code?: string }) =>
          error.code === 'REVOKED' ? process.hrtime.bigint() : Promise.reject(error),
      );
      revoker.send(`user:${user}`);
      const [endedAt, [calledAt]] = await Promise.all([ended, once(revoker, 'message')]);
      if (pubsub.stats().subscriptions !== subscriptions - 1)
        throw new Error('Another subscription ended too');
      if (round >= WARM_UP_REVOCATIONS) delays.push(Number(endedAt - BigInt(calledAt)) / 1000);
      iterators[user] = await subscribe(user);
    }

    revoker.disconnect();
    await Promise.all([once(revoker, 'exit'), pubsub.close({ endIterators: true })]);
    delays.sort((a, b) => a - b);
    return { value: delays[REVOCATIONS / 2]!, extras: { 'µs at p99': delays[REVOCATIONS * 0.99]! } };
  };
}
