import { isObject } from '../util/check';
import { deferred } from '../util/promises';
import type { Client } from './client';
import { Command } from './command';
import type { Connection } from './connection';

/** The database that a client was given. A Cluster keeps it in `redisOptions`, or with its start-up nodes. */
export function databaseOf(client: Client): number {
  const { db, redisOptions } = (client.options ?? {}) as { db?: number; redisOptions?: { db?: number } };
  const { startupNodes } = client as { startupNodes?: unknown };
  const ofNodes = Array.isArray(startupNodes) ? startupNodes.map(databaseOfNode).find(Boolean) : undefined;
  return Number((client.isCluster ? (ofNodes ?? redisOptions?.db) : db) ?? 0);
}

/** The database that a connection has asked for, which the client's owner may have changed from its options. */
export function selectedDatabase({ condition, isCluster, options }: Client): number {
  if (isCluster) return 0;
  return Number(
    (condition as { select?: number } | null | undefined)?.select ??
      (options as { db?: number } | undefined)?.db ??
      0,
  );
}

function databaseOfNode(node: unknown): unknown {
  if (typeof node === 'string') return Number(/^rediss?:\/\/.*\/(\d+)(?:\?|$)/.exec(node)?.[1]);
  return isObject(node) ? node.db : undefined;
}

/**
 * Makes sure that a connection is in the database that its client believes it to be in. When Redis refuses the
 * client's SELECT, the client carries on in database 0.
 */
export class DatabaseCheck {
  /** By socket. A check that has failed is forgotten, since an ACL can be mended. */
  private readonly checks = new WeakMap<object, Promise<void> | 'passed'>();

  /** Gives nothing if keys may be used now. Otherwise it gives a promise, which rejects with Redis's refusal. */
  pending(connection: Connection): Promise<void> | undefined {
    const { stream } = connection.client;
    const db = selectedDatabase(connection.client);
    if (!stream || !db) return undefined;
    const known = this.checks.get(stream);
    if (known) return known === 'passed' ? undefined : known;

    const { promise, resolve, reject } = deferred<void>();
    const handler = {
      answered: () => {
        this.checks.set(stream, 'passed');
        resolve();
      },
      failed: (_: undefined, error: Error) => {
        this.checks.delete(stream);
        reject(error);
      },
    };
    this.checks.set(stream, promise);
    connection.send([new Command('select', [String(db)], handler, undefined)]);
    return promise;
  }
}
