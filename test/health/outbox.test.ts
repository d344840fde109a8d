import { expect, test } from 'vitest';
import { until } from '../../devkit/until';
import { useServers } from '../postgres/rig';

const { setUp } = useServers();

test('an outbox counts from its start to its close, but not for rows that were set aside', async () => {
  const { pubsub, outbox, pool, sql } = await setUp();
  await pool.query(
    `INSERT INTO ${sql}.outbox (kind, name, body, set_aside) VALUES ('publish', 'a', '', true)`,
  );
  await outbox.start();
  expect([(await outbox.health()).ok, (await pubsub.health()).ok]).toEqual([false, true]);

  await pool.query(`DROP TABLE ${sql}.outbox CASCADE`);
  expect(await until(async () => (await pubsub.health()).problems[0])).toEqual({
    code: 'OUTBOX_UNAVAILABLE',
    message: expect.stringMatching(/migrate\(\) has run\. This affects the outbox/),
  });
  await outbox.close();
  await until(async () => (await pubsub.health()).ok);
});
