import { once } from 'node:events';
import { createServer } from 'node:http';
import DataLoader from 'dataloader';
import { createYoga } from 'graphql-yoga';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { useRealtime } from '../../src/http';
import { createLive } from '../../src/live';
import { overHttp, SSE } from '../http/rig';
import { answered, BOARD, createTracker, schemaOf, showsTitles, endsOn } from './rig';

async function serveYoga(yogaOptions = {}) {
  const pubsub = new MemoryPubSub();
  const live = createLive(pubsub, { throttle: 5 });
  const { db, schema } = createTracker(live);
  const realtime = useRealtime<any>({
    pubsub,
    live,
    scope: () => 'tenant',
    guard: ({ extra }) => ({ tags: `user:${extra.context.user}` }),
  });
  const context = ({ request }) => ({ user: request.headers.get('user') });
  const yoga = createYoga({ schema, context, logging: false, plugins: [realtime], ...yogaOptions });
  const http = createServer((request, response) => void yoga(request, response)).listen(0, '127.0.0.1');
  await once(http, 'listening');
  onTestFinished(async () => {
    await yoga.dispose();
    http.close().closeAllConnections();
    await pubsub.close();
  });
  const url = `http://127.0.0.1:${(http.address() as { port: number }).port}/graphql`;
  const open = (query = BOARD, user = 'ann') => overHttp(url, SSE, { query }, { user });
  return { db, live, pubsub, realtime, url, open };
}

test('viewers share an execution, and are guarded and drained', async () => {
  const { db, live, pubsub, realtime, open } = await serveYoga();
  const [ann, bob, eve] = ['ann', 'bob', 'eve'].map((user) => open(BOARD, user));
  await answered(ann, bob, eve);
  db.reads = 0;
  db.issues[0]!.title = 'new';
  await live.invalidate('Issue:1');
  for (const client of [ann, bob, eve]) await showsTitles(client, 'new', 'issue 2', 'issue 3');
  expect(db.reads).toBe(1);

  await pubsub.revoke('user:bob');
  expect((await bob.ended()).code).toBe('REVOKED');
  eve.leave();
  await until(() => realtime.stats().operations === 1);
  await realtime.drain();
  expect((await ann.ended()).end).toBe('retry');
});

test('Yoga masks errors, and each viewer gets its own fields', async () => {
  const { db, live, open } = await serveYoga();
  db.stars.add('ann:1');
  const [ann, bob] = ['ann', 'bob'].map((user) => open('query @live { issues(first: 1) { starred } }', user));
  await answered(ann, bob);
  db.afterRead = () => Promise.reject(new Error('a password'));
  await live.invalidate('board');
  await until(() => ann.results.at(-1).errors && bob.results.at(-1).errors);
  expect(ann.text + bob.text).not.toContain('password');
  db.afterRead = undefined;
  await endsOn(ann, { data: { issues: [{ starred: true }] } });
  await endsOn(bob, { data: { issues: [{ starred: false }] } });
});

test("a plain DataLoader in Yoga's context is fresh for each run", async () => {
  let stored = 'v0';
  const { live, open } = await serveYoga({
    schema: schemaOf('type Query { value: String }', {
      Query: { value: (_, _args, { loader }) => loader.load(1) },
    }),
    context: () => ({ loader: new DataLoader(async () => [stored]) }),
  });
  const client = await answered(open('query @live { value }'));
  for (stored of ['v1', 'v2']) {
    await live.invalidate('Query.value');
    await endsOn(client, { data: { value: stored } });
  }
});

test.each(['application/json', '*/*'])('a request that accepts %s gets one result', async (accept) => {
  const { url } = await serveYoga();
  const headers = { accept, 'content-type': 'application/json' };
  const response = await fetch(url, { method: 'POST', headers, body: JSON.stringify({ query: BOARD }) });
  expect(await response.json()).toEqual({
    data: { issues: [1, 2, 3].map((id) => ({ title: `issue ${id}` })) },
  });
});
