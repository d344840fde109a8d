import { isObject } from '../../util/check';
import type { Client } from '../client';
import { internalsOf } from './internals';

interface Options {
  db?: number;
  keyPrefix?: string;
  redisOptions?: { db?: number };
}

/** Returns the database that a client was given. A Cluster keeps it in `redisOptions`, or with its start-up nodes. */
export function databaseOf(client: Client): number {
  const { db, redisOptions }: Options = client.options ?? {};
  const { startupNodes } = internalsOf(client);
  const ofNodes = Array.isArray(startupNodes) ? startupNodes.map(databaseOfNode).find(Boolean) : undefined;
  return Number((client.isCluster ? (ofNodes ?? redisOptions?.db) : db) ?? 0);
}

/** Returns the database that a connection has asked for, which the application may have changed with SELECT. */
export function selectedDatabase(client: Client): number {
  if (client.isCluster) return 0;
  const { db }: Options = client.options ?? {};
  return Number(internalsOf(client).condition?.select ?? db ?? 0);
}

/** Returns the database and key prefix that go into the names of a client's histories. */
export function keyspaceOf(client: Client): { db: number; keyPrefix: string } {
  const { keyPrefix = '', db = 0 }: Options = client.options ?? {};
  // A Cluster ignores a `db` among its own options, but released versions put it in the name.
  return { db: databaseOf(client) || Number(db), keyPrefix };
}

function databaseOfNode(node: unknown): unknown {
  if (typeof node === 'string') return Number(/^rediss?:\/\/.*\/(\d+)(?:\?|$)/.exec(node)?.[1]);
  return isObject(node) ? node.db : undefined;
}
