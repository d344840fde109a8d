import { deferred } from '../util/promises';
import { Command } from './command';
import type { Connection } from './connection';

/**
 * Makes sure that a connection is in the database that its client believes it to be in. When Redis refuses the
 * client's SELECT, the client carries on in database 0.
 */
export class DatabaseCheck {
  /** The check for each socket. A failed check is forgotten, because the server's ACL may be corrected later. */
  private readonly checks = new WeakMap<object, Promise<void> | 'passed'>();

  /**
   * Returns `undefined` if keys may be used now. Otherwise it returns a promise that resolves when the check has
   * passed, or rejects with Redis's error.
   */
  pending(connection: Connection): Promise<void> | undefined {
    const { socket, database: db } = connection.driver;
    if (!socket || !db) return undefined;
    const known = this.checks.get(socket);
    if (known) return known === 'passed' ? undefined : known;

    const { promise, resolve, reject } = deferred<void>();
    const handler = {
      answered: () => {
        this.checks.set(socket, 'passed');
        resolve();
      },
      failed: (_: undefined, error: Error) => {
        this.checks.delete(socket);
        reject(error);
      },
    };
    this.checks.set(socket, promise);
    connection.send([new Command('select', [String(db)], handler, undefined)]);
    return promise;
  }
}
