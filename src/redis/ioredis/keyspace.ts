import { isObject } from '../../util/check';
import type { IoredisClient } from './client';
import type { Keyspace } from '../driver';
import { internalsOf } from './internals';

/** Returns the database that a client was given. A Cluster keeps it in `redisOptions`, or with its start-up nodes. */
export function databaseOf(client: IoredisClient): number {
  const { db, redisOptions } = client.options ?? {};
  const { startupNodes } = internalsOf(client);
  const ofNodes = Array.isArray(startupNodes) ? startupNodes.map(databaseOfNode).find(Boolean) : undefined;
  return Number((client.isCluster ? (ofNodes ?? redisOptions?.db) : db) ?? 0);
}

/** Returns the database that a connection has asked for, which the application may have changed with SELECT. */
export function selectedDatabase(client: IoredisClient): number {
  if (client.isCluster) return 0;
  return Number(internalsOf(client).condition?.select ?? client.options?.db ?? 0);
}

/** Returns the database and key prefix that go into the names of a client's histories. */
export function keyspaceOf(client: IoredisClient): Keyspace {
  const { keyPrefix = '', db = 0 } = client.options ?? {};
  // A Cluster ignores a `db` among its own options, but released versions put it in the name.
  return { db: databaseOf(client) || Number(db), keyPrefix };
}

function databaseOfNode(node: unknown): unknown {
  if (typeof node === 'string') return Number(/^rediss?:\/\/.*\/(\d+)(?:\?|$)/.exec(node)?.[1]);
  return isObject(node) ? node.db : undefined;
}
