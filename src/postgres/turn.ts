import type { Lease } from '../core/outgoing';
import { within } from '../util/promises';
import { now } from '../util/timers';
import type { RelayConnection } from './connection';
import { LOCK_CLASS, type Schema } from './schema';

/** PostgreSQL ends the session of a relay that is silent for this long, so that another can take over. */
const SILENCE_MS = 5000;
const HEARTBEAT_MS = 1000;
const BATCH_ROWS = 1000;
/** A row that has waited for this long is a problem. */
export const OVERDUE_SECONDS = 30;

type Kind = 'publish' | 'revoke' | 'invalidate';

/** A row of the table. Every column is read as text, because applications replace the parsers of other types. */
export interface Row {
  id: string;
  /** Where the row is stored. */
  address: string;
  kind: Kind;
  /** The topic or the tag. */
  name: string;
  publish_id: string;
  /** The size of the payload. If that is over the limit, `body` and `json` aren't read. */
  bytes: string;
  /** In base64. */
  body: string | null;
  json: string | null;
}

/** Which rows a relay can take. */
interface BatchLimits {
  batchBytes: number;
  messageBytes: number;
  skippedTopics: string[];
  takesInvalidations: boolean;
  revokesFirst: boolean;
}

/** SQL that tells whether the oldest row of a kind should have gone out long ago. */
export function isOverdue(table: string, kind: string): string {
  return `(SELECT created_at FROM ${table} WHERE NOT set_aside AND kind = ${kind} ORDER BY id LIMIT 1)
    < now() - interval '${OVERDUE_SECONDS} s'`;
}

/** One transaction, in which one relay alone reads a batch and deletes what went out. It leaves no session state. */
export class Turn implements Lease {
  private constructor(
    private readonly connection: RelayConnection,
    private readonly table: string,
    /** When the latest statement that succeeded was sent. The turn lasts for at least `SILENCE_MS` from then. */
    private renewedAt: number,
  ) {}

  /** Gives nothing if it is another relay's turn. */
  static async take(connection: RelayConnection, schema: Schema): Promise<Turn | undefined> {
    const sentAt = now();
    // A queue's statistics are always out of date, so the planner is held to walking the index.
    const [format] = await connection.query<{ version: string; locked: string }>(`
      BEGIN ISOLATION LEVEL READ COMMITTED;
      SET LOCAL idle_in_transaction_session_timeout = ${SILENCE_MS}; SET LOCAL tcp_user_timeout = ${SILENCE_MS};
      SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off; SET LOCAL jit = off;
      SELECT version::text, pg_try_advisory_xact_lock(${LOCK_CLASS}, tableoid::integer)::text AS locked
      FROM ${schema.sql}.outbox_format`);
    schema.checkFormat(format?.version);
    if (format!.locked === 'true') return new Turn(connection, schema.table, sentAt);
    await connection.query('COMMIT');
    return undefined;
  }

  /**
   * Reads the oldest rows, in the order in which they must go out.
   *
   * Ids follow the inserts and not the commits, so an event with a lower id may have committed after a revocation.
   * Each revocation therefore goes before the first event that is not known to precede it: one of its own transaction,
   * or one that its snapshot saw. If more revocations wait than a batch holds, nothing else is read.
   */
  read(limits: BatchLimits): Promise<Row[]> {
    const oldest = (kind: Kind, condition = 'true'): string =>
      `SELECT *, ctid AS address, coalesce(octet_length(body), octet_length(json), 0) AS bytes FROM ${this.table}
       WHERE NOT set_aside AND kind = '${kind}' AND ${condition} ORDER BY id LIMIT ${BATCH_ROWS}`;
    const hasAllRevocations = `(SELECT count(*) FROM revocations) < ${BATCH_ROWS}`;
    return this.connection.query<Row>(
      `WITH revocations AS (${oldest('revoke')}),
       events AS (
         SELECT * FROM (
           SELECT *, sum(bytes) OVER (ORDER BY id) - bytes AS bytes_before
           FROM (${oldest('publish', `name <> ALL ($3::text[]) AND ${hasAllRevocations}`)}) oldest
         ) sized WHERE bytes_before < $1::bigint
       )
       SELECT id::text, address::text, kind, name, publish_id::text, bytes::text,
         CASE WHEN bytes <= $2::bigint THEN encode(body, 'base64') END AS body,
         CASE WHEN bytes <= $2::bigint THEN json END AS json
       FROM (
         SELECT id AS place, 1 AS rank, id, address, kind, name, publish_id, bytes, body, json FROM events
         UNION ALL
         SELECT (
           SELECT min(e.id) FROM events e
           WHERE $5::boolean OR (e.id < r.id AND (e.xid = r.xid OR pg_visible_in_snapshot(e.xid, r.snapshot))) IS NOT TRUE
         ), 0, id, address, kind, name, publish_id, bytes, body, json FROM revocations r
         UNION ALL
         SELECT NULL, 2, id, address, kind, name, publish_id, bytes, body, json
         FROM (${oldest('invalidate', `$4::boolean AND ${hasAllRevocations}`)}) invalidations
       ) batch ORDER BY place NULLS LAST, rank, batch.id`,
      [
        limits.batchBytes,
        limits.messageBytes,
        limits.skippedTopics,
        limits.takesInvalidations,
        limits.revokesFirst,
      ],
    );
  }

  /** Whether the turn will last for a while yet. */
  get isValid(): boolean {
    return now() - this.renewedAt < SILENCE_MS - HEARTBEAT_MS;
  }

  /** Throws unless the turn is still ours, so that a relay which was frozen sends no stale batch. */
  async confirm(): Promise<void> {
    if (now() - this.renewedAt > HEARTBEAT_MS) await this.renew();
    if (!this.isValid) throw new Error('The relay was too slow to keep its turn');
  }

  /** Keeps the turn until `work` has settled. `onWaiting` is called at each heartbeat, and may throw to give up. */
  async keepDuring(work: Promise<unknown>, onWaiting: () => void): Promise<void> {
    while (!(await within(HEARTBEAT_MS, work))) {
      onWaiting();
      await this.renew();
    }
  }

  /** Whether an invalidation has waited so long that no relay seems to take them. */
  async hasOverdueInvalidation(): Promise<boolean> {
    return (await this.connection.query(`SELECT WHERE ${isOverdue(this.table, "'invalidate'")}`)).length > 0;
  }

  async setAside({ kind, id }: Row, reason: string): Promise<void> {
    await this.connection.query(
      `UPDATE ${this.table} SET set_aside = true, error = $3 WHERE NOT set_aside AND kind = $1 AND id = $2`,
      [kind, id, reason],
    );
  }

  /**
   * Deletes the rows that went out, and commits. They are found by address, because with stale statistics the planner
   * would walk the whole index. The id only confirms the row, and `+ 0` keeps it from the index. PostgreSQL gave us both.
   */
  async end(sent: readonly Row[]): Promise<void> {
    const list = (column: 'address' | 'id'): string => `'{${sent.map((row) => `"${row[column]}"`).join()}}'`;
    const deletion = `DELETE FROM ${this.table} WHERE ctid = ANY (${list('address')}) AND id + 0 = ANY (${list('id')});`;
    await this.connection.query(`${sent.length > 0 ? deletion : ''} COMMIT`);
  }

  private async renew(): Promise<void> {
    const sentAt = now();
    await this.connection.query('SELECT 1');
    this.renewedAt = sentAt;
  }
}
