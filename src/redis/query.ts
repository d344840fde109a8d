import { deferred, type Deferred, noop, within } from '../util/promises';
import { ask } from './command';
import { Connection } from './connection';
import type { Driver, ServerAddress } from './driver';

/** How long a sentinel or a Cluster node has to accept a connection, and again to answer a question. */
export const QUERY_TIMEOUT_MS = 2000;

/** A connection on which we ask where the servers are. Its driver must not reconnect. */
export class QueryConnection extends Connection {
  private readonly opened: Deferred<void>;

  constructor(
    driver: Driver,
    private readonly timeoutMs = QUERY_TIMEOUT_MS,
  ) {
    const opened = deferred();
    let lastError: Error | undefined;
    super(driver, false, {
      needed: () => false,
      up: () => opened.resolve(),
      down: noop,
      ended: () => opened.reject(lastError ?? connectionClosed()),
      error: (error) => (lastError = error),
    });
    this.opened = opened;
  }

  /** Waits for the connection, and resolves with the reply. */
  async ask(name: string, ...args: string[]): Promise<unknown> {
    await inTime(this.opened.promise, this.driver, this.timeoutMs);
    if (!this.up) throw connectionClosed();
    return inTime(ask(this, name, ...args), this.driver, this.timeoutMs);
  }

  /** Ends the client too. */
  override close(): void {
    this.opened.reject(connectionClosed());
    super.close();
    this.driver.disconnect();
  }
}

/** Settles as `work` does, or rejects if the server takes too long. */
export async function inTime<Result>(
  work: Promise<Result>,
  server: { address: ServerAddress },
  timeoutMs = QUERY_TIMEOUT_MS,
): Promise<Result> {
  if (await within(timeoutMs, work)) return work;
  throw new Error(`${server.address.host}:${server.address.port} did not answer in time`);
}

function connectionClosed(): Error {
  return new Error('Connection is closed.');
}
