import { AsyncLocalStorage } from 'node:async_hooks';
import { withFilter } from 'graphql-subscriptions';
import { expect, test } from 'vitest';
import { range } from '../support/messages';
import { itemOf, rig } from './rig';

const storage = new AsyncLocalStorage<string>();
const QUERY = 'subscription { item { work } }';
// This is more subscribers than can run in one turn, so the scheduler resumes most of them, and not their own
// promises.
const tenants = range(1500).map((index) => `tenant ${index % 3}`);

test.each([
  ['that is shared by a scope', (tenant) => tenant, {}],
  ["that is a subscriber's own", () => undefined, {}],
  ['that waits for its turn', () => undefined, { concurrency: 2 }],
])("an execution %s runs in its own tenant's context", async (_, scopeOf, options) => {
  const { open, send } = rig({ work: async () => storage.getStore(), ...options });
  const streams = await Promise.all(
    tenants.map((tenant) => storage.run(tenant, () => open(QUERY, { scope: scopeOf(tenant) }))),
  );
  for (const id of [1, 2]) {
    const results = await storage.run('stranger', () => send(streams, { id }));
    expect(results.map((result) => itemOf(result).work)).toEqual(tenants);
  }
});

test("another library's source is read in its subscriber's context", async () => {
  const seen: unknown[] = [];
  const { open, send } = rig({
    source: (pubsub) =>
      withFilter(
        () => pubsub.asyncIterator('items'),
        () => seen.push(storage.getStore()) > 0,
      )(),
  });
  await send([await storage.run('tenant', () => open())]);
  expect(seen).toEqual(['tenant']);
});
