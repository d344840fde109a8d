import { PubSubError } from '../errors';
import { deferred, type Deferred } from '../util/promises';
import { nextTick } from '../util/timers';
import { ask } from './command';
import type { Connection } from './connection';
import { connectionLostError, isReplyError } from './errors';

const LONGEST_WAIT_MS = 1000;

/** The WAIT commands of one socket. Only one is in flight, and all writes that are answered meanwhile share the next. */
interface Waits {
  inFlight: boolean;
  next?: Deferred<void> | undefined;
}

/**
 * Asks Redis whether enough replicas hold a write. WAIT covers only the writes of its own socket, and answers at once
 * on a socket that has made none, so it is never sent on a later one. It is sent after the write has been answered,
 * because a wrapper or a pipeline in the client could otherwise let it go first.
 */
export class ReplicaWaiter {
  private readonly waits = new WeakMap<object, Waits>();
  private readonly timeoutMs: number;

  constructor(
    private readonly replicas: number,
    heartbeat: number | false,
  ) {
    // The connection is silent during a WAIT, which the heartbeat must not take for a dead server.
    this.timeoutMs = Math.ceil(Math.min(LONGEST_WAIT_MS, (heartbeat || Infinity) / 2));
  }

  /**
   * Resolves if the replicas hold all that has been answered on the socket. It rejects with a `PubSubError` if Redis
   * will never say, and with any other error if the write should be repeated.
   */
  confirm(connection: Connection, socket: object | undefined): Promise<void> {
    if (!socket) return Promise.reject(connectionLostError());
    const waits = this.waits.get(socket) ?? { inFlight: false };
    this.waits.set(socket, waits);
    if (!waits.next && !waits.inFlight) nextTick(() => this.send(connection, socket, waits));
    return (waits.next ??= deferred()).promise;
  }

  private send(connection: Connection, socket: object, waits: Waits): void {
    const outcome = waits.next!;
    waits.next = undefined;
    if (!connection.up || connection.socket !== socket) return outcome.reject(connectionLostError());
    waits.inFlight = true;
    const finish = (error: Error | undefined): void => {
      waits.inFlight = false;
      if (waits.next) nextTick(() => this.send(connection, socket, waits));
      if (error) outcome.reject(error);
      else outcome.resolve();
    };
    ask(connection, 'wait', String(this.replicas), String(this.timeoutMs)).then(
      (reply) => finish(this.shortfall(Number(reply))),
      (error: Error) => finish(waitFailed(error)),
    );
  }

  private shortfall(count: number): Error | undefined {
    if (count >= this.replicas) return undefined;
    return new Error(
      `${count} replicas have confirmed the message, and durable.replicas is ${this.replicas}`,
    );
  }
}

/** Redis's own error is wrapped, because a bare one would mean that the write hasn't run. */
function waitFailed(cause: Error): Error {
  if (!isReplyError(cause)) return cause;
  if (/^(NOPERM|ERR unknown command)/.test(cause.message))
    return new PubSubError('PUBLISH_UNCONFIRMED', 'Redis refused WAIT, which durable.replicas needs', {
      cause,
    });
  return new Error('Redis could not wait for its replicas', { cause });
}
