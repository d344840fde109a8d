import { expect, onTestFinished, test, vi } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { codeOf } from '../contract/durable-support';
import { importSample } from '../support/samples';

const PAGE = 'docs/authorisation.md';

test("the first sample ends a removed member's subscription from another server, and refuses their next", async () => {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  vi.stubEnv('REDIS_URL', redis.url);
  onTestFinished(() => void vi.unstubAllEnvs());
  const members = new Set(['ann']);
  const database = {
    isMember: async (id) => members.has(id),
    deleteMembership: async (id) => members.delete(id),
  };
  const [here, there] = [
    await importSample(PAGE, 'Authorisation', database),
    await importSample(PAGE, 'Authorisation', database),
  ];
  onTestFinished(() => Promise.all([here.pubsub.close(), there.pubsub.close()]).then(() => {}));
  const user = { id: 'ann', tokenExpiresAt: new Date(Date.now() + 60_000) };
  const subscribe = () =>
    here.resolvers.Subscription.projectChanged.subscribe(null, { project: 'p' }, { user });

  const iterator = subscribe();
  await iterator.ready();
  await there.pubsub.publish('project.p', 'before');
  expect((await iterator.next()).value).toBe('before');
  await there.resolvers.Mutation.removeMember(null, { userId: 'ann', project: 'p' });
  await there.pubsub.publish('project.p', 'after');
  expect([await codeOf(iterator.next()), await codeOf(subscribe().next())]).toEqual(['REVOKED', 'REVOKED']);
});
