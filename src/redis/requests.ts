import type { Body } from '../core/delivery';
import { PubSubError } from '../errors';
import type { AsyncContext } from '../util/async-context';
import { Heartbeat } from '../util/heartbeat';
import { deferred, type Deferred } from '../util/promises';
import { Semaphore } from '../util/semaphore';
import { nextTick } from '../util/timers';
import { Command, IGNORE_REPLY, SETTLE_PROMISE } from './command';
import type { Connection } from './connection';
import { checkDatabase } from './database';
import {
  clientEndedError,
  connectionLostError,
  isOutOfStorage,
  isPermanentRefusal,
  isReplyError,
  subscribeRefused,
} from './errors';
import { PoisonDetector } from './poison-detector';
import type { ReplicaWaiter } from './replica-waiter';
import type { ConnectionPool, PoolFactory, PoolObserver } from './pool/pool';
import { isUnknownScript, type Script } from './script';

const LARGE_REPLIES_PER_CONNECTION = 4;
/** How many times to wait for the node that an ASK redirect named, before trying the slot's owner again. */
const WAITS_FOR_ASK = 5;

/** One error serves every command that `sendOnce` can't send, because thousands of them can fail in one tick. */
const NOT_READY = new Error('The connection is not ready');

/** The caller that waits for a request's reply. */
export interface Requester {
  /** This is checked before each attempt. Once it is false, the request rejects. */
  readonly wanted: boolean;
  /** Whether to keep trying when the server is out of memory or refuses the password. */
  readonly retriesRefusals: boolean;
}

/** Returns a requester that waits for as long as `isWanted` gives true. */
export function requesterWhile(isWanted: () => boolean, { retriesRefusals = false } = {}): Requester {
  return {
    retriesRefusals,
    get wanted(): boolean {
      return isWanted();
    },
  };
}

/** A command or a script about one key that is safe to repeat. */
export interface Request {
  readonly key: string;
  /** Whether the reply can be large, so that few may be awaited at once. */
  readonly large?: boolean;
  /** The async context of the call that it serves, for instrumentation that watches the client. */
  readonly context?: AsyncContext | undefined;
  /** A shorter heartbeat than the connection's own, which applies while the reply is awaited. */
  readonly heartbeat?: number | undefined;
  /** If set, a refusal becomes a `SUBSCRIBE_REFUSED` that names this as what Redis has refused. */
  readonly subject?: string;
  /**
   * Returns the command's name and arguments, for each attempt. A `Script` is sent by its digest, and again with its
   * source if need be. Other commands can overtake it in between, so a caller that needs an order awaits each reply.
   */
  command(): [string | Script, Body[]];
  /** Is told of each failed attempt, and may throw to end the request. */
  failed?(error: Error): void;
}

/** The record of one request's attempts, which shows whether the request keeps breaking the connection. */
interface Attempts {
  /** The arguments of the attempt that awaits its answer. */
  sent?: Body[] | undefined;
  /** Whether a server has said that it doesn't know the script. */
  needsSource?: boolean;
  detector?: PoisonDetector;
}

/** Sends each request to the node that has its key, following redirects and retrying after faults. */
export class RequestRunner implements PoolObserver {
  readonly pool: ConnectionPool;
  /** The number of requests that are under way. */
  private size = 0;
  private closed = false;
  /** Resolves when the pool changes. Its value is the error if Redis refused the password. */
  private nextChange: Deferred<Error | undefined> | undefined;
  private unsent = new Map<Connection, Command[]>();
  private readonly largeReplyLimits = new WeakMap<Connection, Semaphore>();

  constructor(
    createPool: PoolFactory,
    /** If set, every request must write, and is repeated until the replicas have confirmed it. */
    private readonly replicas?: ReplicaWaiter,
  ) {
    this.pool = createPool(this);
  }

  get active(): boolean {
    return this.size > 0;
  }

  /**
   * Resolves with the reply. Rejects with Redis's refusal, with `CLOSED`, or because the request keeps breaking the
   * connection.
   */
  async run(requester: Requester, request: Request): Promise<unknown> {
    const { pool } = this;
    const slot = pool.slotOf(request.key);
    let ask: { address: string; waits: number } | undefined;
    const attempts: Attempts = {};
    this.size++;
    try {
      while (requester.wanted && !this.closed && !pool.ended) {
        if (ask && ask.waits++ === WAITS_FOR_ASK) ask = undefined;
        const connection = ask ? pool.connectionAt(ask.address) : pool.connectionFor(slot);
        if (!connection) {
          await this.pause(requester);
          continue;
        }
        const delay =
          checkDatabase(connection) ?? (attempts.detector && isolationDelay(attempts.detector, connection));
        if (delay) {
          await delay.catch((error: Error) =>
            isPermanentRefusal(error) ? Promise.reject(error) : this.pause(requester, error),
          );
          continue;
        }
        try {
          const socket = this.replicas && connection.socket;
          const reply = await this.attempt(requester, request, connection, ask !== undefined, attempts);
          // Redis has taken the request, so it isn't to blame for a failure from here on.
          attempts.sent = undefined;
          if (this.replicas) await this.replicas.confirm(connection, socket);
          return reply;
        } catch (thrown) {
          if (thrown instanceof PubSubError) throw thrown;
          const error = thrown as Error;
          const poisonError = checkForPoison(attempts, error);
          request.failed?.(error);
          if (isUnknownScript(error) && !attempts.needsSource) {
            attempts.needsSource = true;
            continue;
          }
          if (poisonError) throw poisonError;
          if (isPermanentRefusal(error) && !(requester.retriesRefusals && isOutOfStorage(error))) throw error;
          const address = ask ? undefined : /^ASK \d+ (\S+)/.exec(error.message)?.[1];
          ask = address === undefined ? undefined : { address, waits: 0 };
          if (!ask) await this.pause(requester, error);
        }
      }
      throw clientEndedError();
    } catch (error) {
      if (request.subject === undefined || error instanceof PubSubError) throw error;
      throw subscribeRefused(request.subject, error as Error);
    } finally {
      this.size--;
    }
  }

  /** Sends a command to a slot's node with no redirect or retry. It fails at once if the node can't be used now. */
  sendOnce(slot: number, command: Command): void {
    const connection = this.closed ? undefined : this.pool.connectionFor(slot);
    if (connection && !checkDatabase(connection)) this.send(connection, command);
    else command.abandon(NOT_READY);
  }

  changed(denial?: Error): void {
    this.nextChange?.resolve(denial);
    this.nextChange = undefined;
  }

  authFailed(error: Error): void {
    this.changed(error);
  }

  /** Fails the requests that are under way, and closes the pool. */
  close(): void {
    this.closed = true;
    this.changed();
    this.pool.close();
  }

  private async pause(requester: Requester, error?: Error): Promise<void> {
    if (this.closed) return;
    // A retry is scheduled even without an error, so that the loop wakes and drops requests that nobody wants any
    // more.
    this.pool.retry(error);
    const denial = await (this.nextChange ??= deferred()).promise;
    if (denial && !requester.retriesRefusals) throw denial;
  }

  private attempt(
    requester: Requester,
    request: Request,
    connection: Connection,
    asking: boolean,
    attempts: Attempts,
  ): Promise<unknown> {
    const ask = (): Promise<unknown> => {
      const answer = deferred<unknown>();
      if (asking) this.send(connection, new Command('asking', [], IGNORE_REPLY, undefined));
      const [name, args] = commandOf(request, attempts);
      attempts.sent = args;
      this.send(connection, new Command(name, args, SETTLE_PROMISE, answer, request.context));
      if (request.heartbeat && connection.driver.hasConnection) {
        const heartbeat = new Heartbeat(connection, request.heartbeat);
        const stop = (): void => heartbeat.stop();
        answer.promise.then(stop, stop);
      }
      return answer.promise;
    };
    if (!request.large) return ask();
    if (!this.largeReplyLimits.has(connection))
      this.largeReplyLimits.set(connection, new Semaphore(LARGE_REPLIES_PER_CONNECTION));
    return this.largeReplyLimits
      .get(connection)!
      .run(() => (requester.wanted ? ask() : Promise.reject(new Error('Withdrawn'))));
  }

  private send(connection: Connection, command: Command): void {
    if (this.unsent.size === 0) nextTick(() => this.flush());
    if (!this.unsent.has(connection)) this.unsent.set(connection, []);
    this.unsent.get(connection)!.push(command);
  }

  private flush(): void {
    const { unsent } = this;
    this.unsent = new Map();
    for (const [connection, commands] of unsent) {
      if (connection.up) connection.send(commands);
      else for (const command of commands) command.abandon(connectionLostError());
    }
  }
}

function commandOf(request: Request, { needsSource }: Attempts): [string, Body[]] {
  const [name, args] = request.command();
  if (typeof name === 'string') return [name, args];
  return needsSource ? ['eval', [name.source, ...args]] : ['evalsha', [name.sha, ...args]];
}

/**
 * Returns `undefined` if an isolated request may be sent now, and otherwise a promise that resolves when to ask
 * again.
 */
function isolationDelay(detector: PoisonDetector, connection: Connection): Promise<void> | undefined {
  const turn = deferred<void>();
  return detector.maySend(connection, turn.resolve) ? undefined : turn.promise;
}

/** Counts a failed attempt. Returns an error if the request has proved to be the reason why connections are lost. */
function checkForPoison(attempts: Attempts, error: Error): Error | undefined {
  const { sent } = attempts;
  attempts.sent = undefined;
  if (!sent || isReplyError(error)) return undefined;
  const bytes = sent.reduce((sum, arg) => sum + Buffer.byteLength(arg), 0);
  return (attempts.detector ??= new PoisonDetector()).lost(bytes);
}
