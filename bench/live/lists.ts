import { Pool } from 'pg';
import { startPostgres } from '../../devkit/postgres';
import { changedBy, issuesAfter } from './issues';

/** Where the list of issues is kept. */
export interface List {
  read: () => Promise<object[]>;
  /** Makes the change with this number. */
  update(number: number): Promise<unknown>;
  close(): Promise<void>;
}

/** A list that costs nothing to read, which is the best case for a server that executes for each client. */
export async function inMemory(): Promise<List> {
  let issues = issuesAfter(0);
  return {
    read: async () => issues,
    update: async (number) => (issues = issuesAfter(number)),
    async close() {},
  };
}

/** A list that costs one prepared query to read, with its assignees. PostgreSQL's own time isn't the server's. */
export async function inPostgres(): Promise<List> {
  const postgres = await startPostgres();
  const pool = new Pool({ connectionString: postgres.url });
  await pool.query(`CREATE TABLE issues (
    id int PRIMARY KEY, title text, state text, priority int, comments int, "updatedAt" text, assignee json)`);
  await pool.query('INSERT INTO issues SELECT * FROM json_populate_recordset(NULL::issues, $1)', [
    JSON.stringify(issuesAfter(0)),
  ]);
  return {
    read: async () => (await pool.query({ name: 'list', text: 'SELECT * FROM issues ORDER BY id' })).rows,
    update(number) {
      const { id, comments, updatedAt } = issuesAfter(number)[changedBy(number)]!;
      return pool.query('UPDATE issues SET comments = $2, "updatedAt" = $3 WHERE id = $1', [
        id,
        comments,
        updatedAt,
      ]);
    },
    close: () => pool.end().then(() => postgres.stop()),
  };
}
