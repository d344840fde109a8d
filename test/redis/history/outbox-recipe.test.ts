import { PGlite } from '@electric-sql/pglite';
import sqlite from 'node-sqlite3-wasm';
import { expect, onTestFinished, test } from 'vitest';
import { startRedis } from '../../../devkit/redis-server';
import { range } from '../../support/messages';
import { importSample, read } from '../../support/samples';
import { started } from '../faults/rig';
import { durableOn, storedIn } from './fault-rig';

const PAGE = 'docs/outbox.md';
const schema = /```sql\n([^`]+)```/.exec(read(PAGE))![1];

async function postgres() {
  const db = new PGlite();
  onTestFinished(() => db.close());
  await db.exec(schema);
  return async (sql: string, values?: string[]) => (await db.query(sql, values)).rows;
}

async function sqlite3() {
  const db = new sqlite.Database();
  onTestFinished(() => db.close());
  db.exec(schema.replace('BIGSERIAL', 'INTEGER'));
  return async (sql: string, values?: string[]) => db.all(sql, values);
}

test.each([
  ['PostgreSQL', postgres],
  ['SQLite', sqlite3],
])('the outbox publishes each committed event once and in order, on %s', async (_, connect) => {
  const { addEvent, relay } = await importSample(PAGE, 'A transactional outbox');
  const [query, server] = await Promise.all([connect(), started(startRedis())]);
  for (const n of range(8)) {
    await query('BEGIN');
    await addEvent(query, 'orders', { n });
    await query(n === 2 ? 'ROLLBACK' : 'COMMIT');
  }

  const dying = (sql: string, values?: string[]) =>
    sql.startsWith('DELETE') ? Promise.reject(new Error('died')) : query(sql, values);
  await expect(relay(dying, durableOn(server).pubsub)).rejects.toThrow('died');
  expect(await storedIn(server, 'orders')).toEqual([{ n: 0 }]);

  await Promise.all(range(2).map(() => relay(query, durableOn(server).pubsub)));
  expect(await storedIn(server, 'orders')).toEqual([0, 1, 3, 4, 5, 6, 7].map((n) => ({ n })));
  expect(await query('SELECT id FROM outbox')).toEqual([]);
});
