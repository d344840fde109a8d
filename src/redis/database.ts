import { ask } from './command';
import type { Connection } from './connection';

/** The check for each socket. A failed check is forgotten, because the server's ACL may be corrected later. */
const checks = new WeakMap<object, Promise<void> | 'passed'>();

/**
 * Makes sure that a connection is in the database that its client believes it to be in. When Redis refuses the
 * client's SELECT, ioredis carries on in database 0. Our connections of node-redis select theirs only here.
 *
 * Returns `undefined` if keys may be used now. Otherwise it returns a promise that resolves when the check has
 * passed, or rejects with Redis's error.
 */
export function checkDatabase(connection: Connection): Promise<void> | undefined {
  const { socket, database: db } = connection.driver;
  if (!socket || !db) return undefined;
  const known = checks.get(socket);
  if (known) return known === 'passed' ? undefined : known;

  const check = ask(connection, 'select', String(db)).then(() => void checks.set(socket, 'passed'));
  checks.set(socket, check);
  check.catch(() => checks.delete(socket));
  return check;
}
