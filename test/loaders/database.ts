// One SQLite database in the test's process. Servers reach it over IPC, so no query goes uncounted.
import type { ChildProcess } from 'node:child_process';
import { Database } from 'node-sqlite3-wasm';

export interface Query {
  id: number;
  /** The loader or mutation that asks. */
  caller: string;
  sql: string;
  values: (string | number)[];
}

const TABLES = `
  CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
  CREATE TABLE posts (id INTEGER PRIMARY KEY, title TEXT NOT NULL, author INTEGER, editor INTEGER);
  INSERT INTO users VALUES (1, 'Ada'), (2, 'Grace');
  INSERT INTO posts VALUES (1, 'Draft', 1, 2);
`;

export function openDatabase() {
  const sqlite = new Database();
  sqlite.exec(TABLES);
  let counts: Record<string, Record<string, number>> = {};
  return {
    sqlite,
    serve(name: string, server: ChildProcess) {
      server.on('message', ({ id, caller, sql, values }: Query) => {
        if (!sql) return;
        const ofServer = (counts[name] ??= {});
        ofServer[caller] = (ofServer[caller] ?? 0) + 1;
        server.send({ id, rows: sqlite.all(sql, values) });
      });
    },
    /** The queries since the last call, by server and caller. */
    takeCounts() {
      const taken = counts;
      counts = {};
      return taken;
    },
  };
}
