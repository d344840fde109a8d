// A small issue tracker: two projects, each with a durable topic of changes and a live board.
import { Pool } from 'pg';
import type { ProcessJob } from '../resume/engine';

/** The projects' numbers. */
export const PROJECTS = [0, 1];
/** How many issues there are. An issue's project is its id modulo the number of projects. */
export const ISSUES = 24;

/** What a relay or a server is started with. */
export interface OutboxJob extends ProcessJob {
  /** The URL of PostgreSQL. */
  database: string;
}

/** What a transaction publishes. `index` counts its events from 0. */
export interface Change {
  transaction: number;
  index: number;
}

/** A page of a project's open issues. */
export interface Board {
  project: number;
  offset: number;
}

/** An issue on a board. */
export interface Issue {
  id: string;
  title: string;
  rank: number;
  assignee: string;
}

/** The durable topic of a project. */
export const topicOf = (project: number): string => `project.{${project}}`;

/** Each transaction adds its number to `ledger`, so that table says which have committed. */
export const TABLES = `
  CREATE TABLE ledger (transaction int PRIMARY KEY);
  CREATE TABLE removals (member text PRIMARY KEY);
  CREATE TABLE issues AS
    SELECT id, id % ${PROJECTS.length} AS project, 'Untitled' AS title, id AS rank, true AS open, 0 AS version,
      'viewer ' || id % 3 AS assignee
    FROM generate_series(0, ${ISSUES - 1}) id;
`;

/** `mine` reads the context, so a result that has it is shared by field. */
export const SCHEMA = `
  type Issue { id: ID!, title: String!, rank: Int!, assignee: String!, mine: Boolean! }
  type Change { transaction: Int!, index: Int! }
  type Query { board(project: Int!, offset: Int!): [Issue!]! }
  type Subscription { changed(project: Int!): Change! }
`;

/** Reads a board. */
export async function findBoard(pool: Pool, { project, offset }: Board): Promise<Issue[]> {
  const sql = `SELECT id::text, title, rank, assignee FROM issues
    WHERE project = $1 AND open ORDER BY rank, id LIMIT 5 OFFSET $2`;
  return (await pool.query<Issue>(sql, [project, offset])).rows;
}

/** A pool that outlives the loss of its idle connections. */
export const openPool = (connectionString: string): Pool =>
  new Pool({ connectionString, max: 5 }).on('error', () => {});
