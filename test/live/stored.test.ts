// invalidations-1.json is what Redis held after one call of `invalidate`, and after a second, in format 1. Every later
// version must open it, so it is never regenerated: a new format gets a file of its own.
import { expect, test } from 'vitest';
import { cutOff } from '../redis/faults/revocation-rig';
import { serverAndRelay, watched } from '../redis/faults/rig';
import { store } from '../support/snapshots';
import fixture from './invalidations-1.json';
import { answered, endsOn, serve } from './rig';

const { prefix, keyPrefix, afterFirst, afterSecond } = fixture;

test('stored invalidations of format 1 reach the queries that missed them, and no others', async () => {
  const { server, relay, relayed } = await serverAndRelay();
  const shift = Date.now() - 10_000 - Number(/\d{13}/.exec(JSON.stringify(afterFirst))![0]);
  await store(server, afterFirst, shift);
  const engine = watched({ connection: { ...relayed, keyPrefix }, prefix });
  const { db, open } = await serve({}, { engines: [engine.pubsub] });
  const [earlier, missed] = [1, 2].map((id) => open(`query @live { issue(id: ${id}) { title } }`));
  const member = open('query @live { secret }', 'é');
  await answered(earlier, missed, member);

  const comeBack = await cutOff(engine, relay);
  for (const issue of db.issues) issue.title = 'new';
  db.banned.add('é');
  db.reads = 0;
  await store(server, afterSecond, shift);
  comeBack();
  await endsOn(missed, { data: { issue: { title: 'new' } } });
  await endsOn(member, expect.objectContaining({ data: { secret: null } }));
  expect(db.reads).toBe(1);
});
