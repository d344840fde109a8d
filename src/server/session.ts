import { GraphQLError } from 'graphql';
import type { PubSubError, PubSubErrorCode } from '../errors';
import { StreamGuard } from '../subscription/guard/stream-guard';
import { interrupt } from '../subscription/interruption';
import { noop } from '../util/promises';
import { type Host, logInternalError } from './host';
import { Account } from './limits/byte-budget';
import { Operation, type OperationOwner } from './operation';
import { endResults } from './result-reader';
import type { OperationRequest } from './options';
import type { HookContext } from './settings';
import type { CloseReason, Protocol, Socket } from './socket';
import { startOperation } from './start-operation';
import { Writer } from './writer';

/** With this many refusals of one client waiting for `onError`, further ones are sent without calling it. */
const MAX_REFUSALS_IN_HOOK = 100;
/** An estimate of what an operation takes beside its request and document, with its iterator and a small context. */
const BYTES_PER_OPERATION = 4096;
const TOO_MANY: PubSubErrorCode = 'TOO_MANY_SUBSCRIPTIONS';

/** One client's operations, guard and share of the server's memory, for as long as its socket is open. */
export class Session implements OperationOwner {
  readonly writer: Writer;
  /** What the server keeps in memory for this client's requests. */
  readonly memory: Account;
  /** The operation that each id stands for now. `ctx.subscriptions` has the same keys, unless a hook changes it. */
  readonly operations = new Map<string, Operation>();
  guard: StreamGuard | undefined = undefined;
  /** Set once `drain` has come to this client, which then starts no more operations. */
  isDraining = false;
  /** How many operations are in their hooks or resolvers. A query or mutation is, until it has been answered. */
  starting = 0;
  /**
   * How many operations are starting or running. Work that has begun can't be cancelled, so one that the client has
   * stopped counts until it has started. Otherwise a client could start any number, by stopping each at once.
   */
  private load = 0;
  /** How many of those are past `maxSubscriptions`, and only wait for `onError`. */
  private refusing = 0;
  /** It settles when the results of every operation have ended. */
  private ending: Promise<unknown> | undefined = undefined;

  constructor(
    readonly host: Host,
    readonly socket: Socket,
    readonly protocol: Protocol,
    readonly ctx: HookContext,
  ) {
    this.memory = new Account(host.memoryBudget, this);
    this.writer = new Writer(socket, host.unsentBudget, this);
  }

  /** Whether the session has ended, so that nothing more is sent or executed. */
  get isShut(): boolean {
    return this.ending !== undefined;
  }

  /** Starts the client's guard, if it has one, and waits for its verdict. Operations may start if this gives true. */
  async admit(): Promise<boolean> {
    const { guard } = this.host.settings;
    const options = await guard?.describe(this.ctx);
    // Nothing would stop a guard that started after its socket had closed.
    if (guard && options != null && this.socket.isOpen)
      await (this.guard = new StreamGuard(guard.engine, options, this)).start();
    return this.socket.isOpen;
  }

  /** Runs an operation, or tells the client why not. `bytes` is what `weighRequest` gave for the request. */
  start(id: string, request: OperationRequest, bytes: number): void {
    const operation = new Operation(this, id, request);
    const { maxSubscriptions } = this.host.settings;
    // A draining server leaves the operation unanswered, so that the client sends it to its next server. A client that
    // resumes is still told that this is supported, because it would drop its cursor otherwise.
    if (this.isDraining) operation.acceptResume(request);
    else if (this.load - this.refusing >= maxSubscriptions) void this.refuse(operation, bytes);
    else if (this.add(operation, bytes)) void startOperation(operation, request);
    else this.markStarted(operation);
  }

  /** Ends an operation that the client no longer wants. It rejects if the `return()` of its results does. */
  stop(id: string): Promise<void> {
    const operation = this.operations.get(id);
    const results = this.ctx.subscriptions[id];
    delete this.ctx.subscriptions[id];
    if (operation) this.release(operation);
    return operation?.stopReading() ?? endResults(results);
  }

  /** Closes the socket and ends its operations now. Nothing more is sent or executed, whatever the client does. */
  shut(reason: CloseReason, cause?: unknown): void {
    if (this.isShut) return;
    if (this.guard && reason !== 'denied') this.guard.ending = { reason: 'closed', cause: reason };
    const close = (): void => {
      this.socket.close(reason, cause);
      // `closed` reports a failure.
      this.end().catch(noop);
    };
    if (reason === 'draining' || (cause as PubSubError | undefined)?.code === 'EXPIRED') interrupt(close);
    else close();
    if (this.writer.isCongested) this.writer.scheduleFlush();
  }

  /** Logs an error that a hook threw, and closes the socket with it. */
  crash(error: unknown): void {
    logInternalError('while handling a message', error);
    if (this.guard) this.guard.ending ??= { reason: 'closed', cause: 'crashed' };
    this.socket.close('crashed', error);
  }

  /** The socket has closed. Resolves when the results of every operation have ended. */
  closed(): Promise<unknown> {
    this.writer.unsent.close();
    this.memory.close();
    return this.end();
  }

  // Operations call these two, which `OperationOwner` describes.

  markStarted(operation: Operation): void {
    operation.isStarting = false;
    this.starting--;
    if (!operation.isCurrent) this.forget(operation);
  }

  release(operation: Operation): void {
    if (!operation.isCurrent) return;
    operation.isCurrent = false;
    this.operations.delete(operation.id);
    delete this.ctx.subscriptions[operation.id];
    this.guard?.wake(operation);
    if (!operation.isStarting) this.forget(operation);
  }

  // The budgets and the guard call these, which `AccountHolder` and `GuardTarget` describe.

  evict(): void {
    this.shut('overloaded');
  }

  terminate(): void {
    if (this.guard) this.guard.ending ??= { reason: 'closed', cause: 'overloaded' };
    this.socket.terminate();
  }

  recount(): void {
    this.writer.recount();
  }

  get outlivesEngine(): boolean {
    return true;
  }

  get isFull(): boolean {
    return this.writer.awaitsClient;
  }

  deny(error: unknown): void {
    this.shut('denied', error);
  }

  /** Returns false if the client has been evicted for this very request. */
  private add(operation: Operation, bytes: number): boolean {
    const replaced = this.operations.get(operation.id);
    if (replaced) this.release(replaced);
    this.operations.set(operation.id, operation);
    operation.isCurrent = true;
    this.ctx.subscriptions[operation.id] = null;
    this.starting++;
    this.load++;
    operation.retain(bytes + BYTES_PER_OPERATION);
    return !this.isShut;
  }

  private forget(operation: Operation): void {
    this.load--;
    operation.releaseMemory();
  }

  /** Tells the client that it has too many operations. It never rejects. */
  private async refuse(operation: Operation, bytes: number): Promise<void> {
    const { maxSubscriptions, onError } = this.host.settings;
    const message = `A connection may have ${maxSubscriptions} operations at a time`;
    const extensions = { code: TOO_MANY };
    try {
      if (!onError || this.refusing >= MAX_REFUSALS_IN_HOOK)
        return void this.writer.send(this.protocol.errors(operation.id, [{ message, extensions }]));
    } catch (error) {
      return this.crash(error);
    }
    // The id stays taken while the hook runs, so that the error can't reach a later operation with the same id.
    this.add(operation, bytes);
    this.refusing++;
    await operation.refuse([new GraphQLError(message, { extensions })]);
    this.refusing--;
    this.markStarted(operation);
  }

  private end(): Promise<unknown> {
    if (this.ending) return this.ending;
    const ids = new Set([...Object.keys(this.ctx.subscriptions), ...this.operations.keys()]);
    this.ending = Promise.all([...ids].map((id) => this.stop(id)));
    this.guard?.stop();
    return this.ending;
  }
}
