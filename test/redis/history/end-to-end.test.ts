import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createClient } from 'graphql-ws';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { startRedis } from '../../../devkit/redis-server';
import { until } from '../../../devkit/until';
import { publishAll, range } from '../../support/messages';
import { started } from '../faults/rig';
import { durableOn } from './fault-rig';

async function startServer(redisUrl: string) {
  const child = fork(join(__dirname, 'graphql-server.ts'), [redisUrl], {
    execArgv: ['--require', 'tsx/cjs'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const [port] = await once(child, 'message');
  return { child, url: `ws://127.0.0.1:${port}` };
}

test('a graphql-ws client whose server is killed under load resumes on another, and misses nothing', async () => {
  const redis = await started(startRedis());
  const [first, second] = await Promise.all([startServer(redis.url), startServer(redis.url)]);
  const { pubsub } = durableOn(redis);
  const variables = { after: await pubsub.position('ticks') };
  const received: number[] = [];
  const failures: unknown[] = [];
  const resumed: { had: number; published: number }[] = [];
  let published = 0;
  let url = first.url;

  const client = createClient({
    url: () => url,
    webSocketImpl: WebSocket,
    shouldRetry: () => true,
    // The client stays away until there is more than a page to miss.
    async retryWait() {
      await until(() => published > received.length + 500, 'messages to miss');
      resumed.push({ had: received.length, published });
      url = second.url;
    },
  });
  onTestFinished(() => client.dispose());
  client.subscribe<any>(
    { query: 'subscription ($after: String) { tick(after: $after) { n cursor } }', variables },
    {
      next({ data, errors }) {
        if (errors) return void failures.push(errors);
        variables.after = data.tick.cursor;
        if (received.push(data.tick.n) === 300) first.child.kill('SIGKILL');
      },
      error: (error) => void failures.push(error),
      complete() {},
    },
  );

  // The load goes on until the client is well past all that it missed.
  await until(
    async () => {
      const ticks = range(50, published).map((n) => ({ n }));
      await publishAll(pubsub, 'ticks', ticks);
      published += ticks.length;
      return failures.length > 0 || received.length > resumed[0]?.published + 300;
    },
    'the client to resume',
    20_000,
  );
  await until(() => failures.length > 0 || received.at(-1) === published - 1, 'the last message');

  expect(failures).toEqual([]);
  expect(first.child.signalCode).toBe('SIGKILL');
  expect(resumed).toHaveLength(1);
  expect(received).toEqual(range(published));
});
