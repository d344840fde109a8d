import type { PGlite } from '@electric-sql/pglite';

/** A row of `users`. */
export interface User {
  id: number;
  name: string;
  email: string;
  city: string;
  role: string;
  posts: number;
}

/** Postgres in this process, with a count of its reads. */
export interface Database {
  reads: number;
  /** A batch function: one query, however many ids. */
  findUsers(this: void, ids: readonly number[]): Promise<(User | Error)[]>;
  /** Changes a user's row and gives it as it is now. */
  countPost(id: number): Promise<User>;
}

const TABLE = `
  CREATE TABLE users (id int PRIMARY KEY, name text, email text, city text, role text, posts int);
  INSERT INTO users
    SELECT id, 'User ' || id, id || '@example.com', 'London', 'member', 0 FROM generate_series(1, 2000) AS id;
  ANALYZE users;
`;
let started: Promise<PGlite> | undefined;

async function start(): Promise<PGlite> {
  const { PGlite } = await import('@electric-sql/pglite');
  const postgres = await PGlite.create();
  await postgres.exec(TABLE);
  return postgres;
}

/** Postgres takes seconds to start, so the samples of a process share one, which ends with it. */
export async function openDatabase(): Promise<Database> {
  const postgres = await (started ??= start());
  const database: Database = {
    reads: 0,
    async findUsers(ids) {
      database.reads++;
      const { rows } = await postgres.query<User>('SELECT * FROM users WHERE id = ANY($1)', [ids]);
      return ids.map((id) => rows.find((row) => row.id === id) ?? new Error(`no user ${id}`));
    },
    async countPost(id) {
      const sql = 'UPDATE users SET posts = posts + 1 WHERE id = $1 RETURNING *';
      return (await postgres.query<User>(sql, [id])).rows[0]!;
    },
  };
  return database;
}
