import { type ExecutionArgs, type ExecutionResult, GraphQLError, versionInfo } from 'graphql';
import type { ResultSink } from '../execution/result-stream';
import type { StreamGuard } from '../subscription/guard/stream-guard';
import { type AsyncContext, captureContext } from '../util/async-context';
import { noteCostlyStep } from '../util/time-slicing';
import { microtask } from '../util/timers';
import type { CachedDocument } from './document-cache';
import { formatResult, hasOnlyData, hasSharedData } from './encoding';
import type { Host } from './host';
import type { Account } from './limits/byte-budget';
import { restoreLocations } from './limits/error-locations';
import { BYTES_PER_CHARACTER, weighValue } from './limits/json-size';
import { limitResult } from './limits/result-size';
import type { OperationRequest } from './options';
import { resultMessage } from './result-message';
import { endResults, isExecuting, readResults, type ResultReader, stopResults } from './result-reader';
import { ResumeSession } from './resume';
import type { HookContext } from './settings';
import type { Protocol, ResumeUpdate } from './socket';
import type { Sending, Writer } from './writer';

/** Executing more fields than this takes long enough to look at the clock afterwards. */
const MANY_FIELDS = 100;

/** What an operation needs of its `Session`. */
export interface OperationOwner {
  readonly host: Host;
  readonly ctx: HookContext;
  readonly protocol: Protocol;
  readonly writer: Writer;
  readonly memory: Account;
  readonly operations: ReadonlyMap<string, Operation>;
  readonly guard: StreamGuard | undefined;
  readonly isShut: boolean;
  /** Called once for each operation, when it has been answered or its results are being read. */
  markStarted(operation: Operation): void;
  /** Lets the client use an operation's id again, unless the id already stands for a later operation. */
  release(operation: Operation): void;
  crash(error: unknown): void;
}

/** What the hooks that run after an operation's start need of it. */
interface HookState {
  readonly request: OperationRequest;
  args?: ExecutionArgs;
  context?: AsyncContext;
  /** The latest result's way through `onNext`. The hook may end the results, and its result still goes first. */
  sending?: Sending;
}

/** One query, mutation or subscription of a client, from its request to its last message. */
export class Operation implements ResultSink {
  /** Set if both the server and the client support resuming. */
  resume: ResumeSession | undefined = undefined;
  /** The session's guard, if this is a running subscription or live query. Other queries and mutations go on during a hold. */
  guard: StreamGuard | undefined = undefined;
  /** Whether its id stands for it in the session. The field spares a look-up for every result. */
  isCurrent = false;
  /** Set until it has been answered, or its results are being read. */
  isStarting = true;
  private results: unknown = undefined;
  private reader: ResultReader | undefined = undefined;
  /** It is kept only if there is a hook that will need it. */
  private readonly forHooks: HookState | undefined;
  /** Set while a result waits for `onNext`, for the guard or for room on the socket. */
  private isResultWaiting = false;
  /** What the operation counts toward its client's memory, beside its document. */
  private retainedBytes = 0;
  private document: CachedDocument | undefined = undefined;
  /** The client's part of the document's memory. */
  private documentPart = 0;

  constructor(
    readonly session: OperationOwner,
    readonly id: string,
    request: OperationRequest,
  ) {
    const { onNext, onError, onComplete } = session.host.settings;
    this.forHooks = onNext || onError || onComplete || session.protocol.wholeResult ? { request } : undefined;
  }

  /** Whether the client still waits for this operation. After stopping it, the client may use the id again. */
  private get isWanted(): boolean {
    return this.isCurrent && this.id in this.session.ctx.subscriptions;
  }

  /** Whether the client has given this id to a later operation, which would take our messages for its own. */
  private get isSuperseded(): boolean {
    return !this.isCurrent && this.session.operations.has(this.id);
  }

  /** Whether a result is known to be on its way. */
  get hasResultUnderWay(): boolean {
    return this.isWanted && (this.isResultWaiting || isExecuting(this.reader));
  }

  /** Counts memory toward the client's until the operation ends. The client may be evicted for it. */
  retain(bytes: number): void {
    this.retainedBytes += bytes;
    this.session.memory.add(bytes);
  }

  /** Returns the document of a text, and counts it like `retain`. Throws a syntax error, or `DocumentTooLarge`. */
  takeDocument(text: string): CachedDocument {
    const { host, memory } = this.session;
    if (this.document?.text === text) return this.document;
    const document = host.documents.get(text);
    if (this.document) memory.release(this.document, this.documentPart);
    this.document = document;
    this.documentPart = memory.share(document);
    memory.enforce();
    return document;
  }

  /** The operation has started, so its request's query text is kept only if a hook will be given it. */
  releaseQuery({ query }: OperationRequest): void {
    if (this.forHooks || query !== this.document?.text) return;
    this.retain(-Math.min(query.length * BYTES_PER_CHARACTER, this.retainedBytes));
  }

  releaseMemory(): void {
    this.retain(-this.retainedBytes);
    if (this.document) this.session.memory.release(this.document, this.documentPart);
    this.document = undefined;
  }

  /** Answers a request that asks to be resumable. */
  acceptResume(request: OperationRequest): void {
    if (this.session.host.settings.resume && request.extensions)
      this.resume = ResumeSession.accept(request, (update) => this.sendUpdate(update));
  }

  // `startOperation` ends with one of these four, or with `finish`.

  /** Tells the client why the operation can't run. It never rejects. */
  async refuse(errors: readonly GraphQLError[]): Promise<void> {
    try {
      if (this.isWanted) await this.sendErrors(errors);
      this.session.release(this);
    } catch (error) {
      this.crash(error);
    }
  }

  /** Sends the operation's only result. */
  async answer(result: ExecutionResult, args: ExecutionArgs): Promise<void> {
    if (this.isWanted) await this.sendThroughHook(this.check(result), args);
    await this.finish();
  }

  /** Sends results until they end. */
  startReading(results: AsyncIterable<ExecutionResult>, args: ExecutionArgs): void {
    const { ctx, host } = this.session;
    if (!this.isWanted) {
      host.pending.track(endResults(results)).catch((error: unknown) => this.session.crash(error));
      return void this.finish();
    }
    ctx.subscriptions[this.id] = this.results = results;
    if (this.forHooks) this.forHooks.context = captureContext();
    if (host.settings.onNext) this.forHooks!.args = args;
    this.reader = readResults(results, this, this.resume, this.guard);
  }

  /** Ends the results that are being read, if there are any. It rejects if their `return()` does. */
  stopReading(): Promise<void> | undefined {
    return this.reader && stopResults(this.results, this.reader);
  }

  /** A hook has thrown, which closes the socket. */
  crash(error: unknown): void {
    this.session.release(this);
    this.session.crash(error);
  }

  // The reader calls these two, which `ResultSink` describes.

  push(result: ExecutionResult): Sending {
    if (this.isSuperseded) return undefined;
    const context = this.forHooks?.context;
    return context ? context.runInAsyncScope(() => this.take(result)) : this.take(result);
  }

  end(failure: { error: unknown } | undefined): void {
    const context = this.forHooks?.context;
    if (context) void context.runInAsyncScope(() => this.finish(failure));
    else void this.finish(failure);
  }

  // A result passes through the following methods in their order.

  private take(unchecked: ExecutionResult): Sending {
    const result = this.check(unchecked);
    const { forHooks } = this;
    if (forHooks?.args) return (forHooks.sending = this.sendThroughHook(result, forHooks.args));
    return this.send(hasOnlyData(result) ? result : formatResult(result));
  }

  private check(result: ExecutionResult): ExecutionResult {
    const shape = this.document?.shape;
    if (shape && shape.fields > MANY_FIELDS) noteCostlyStep();
    restoreLocations(result.errors);
    return limitResult(result, shape?.aliases ?? 0, this.session.host.settings.maxBufferedBytes);
  }

  private async sendThroughHook(result: ExecutionResult, args: ExecutionArgs): Promise<void> {
    const { ctx, host } = this.session;
    const { onNext } = host.settings;
    // As in graphql-ws, a member that the hook sets is sent only if the hook returns the result, but a change to one
    // of the errors is always sent.
    const before = { ...result };
    this.isResultWaiting = true;
    const replacement = await onNext?.(ctx, this.id, this.forHooks!.request, args, result);
    this.isResultWaiting = false;
    if (!this.isSuperseded) await this.send(replacement || formatResult(before));
  }

  private send(result: object): Sending {
    return this.session.writer.mustWait || this.guard?.isHeld ? this.sendLater(result) : this.write(result);
  }

  /**
   * Waits for the guard, or for room on the socket. Nothing is read meanwhile, so later events stay in their bounded
   * queue, and the cursor behind them. The result waits unserialised, so that an event isn't copied for each subscriber.
   */
  private async sendLater(result: object): Promise<void> {
    const { writer, memory } = this.session;
    // The strings of a subscription's result are mostly those of its event, which other subscribers have too.
    const bytes = hasSharedData(result) ? 0 : weighValue(result, this.isStarting ? BYTES_PER_CHARACTER : 0);
    this.isResultWaiting = true;
    memory.add(bytes);
    while (this.guard?.isHeld && this.isWanted) await this.guard.whenReleased(this);
    await writer.whenRoom(() => {
      this.isResultWaiting = false;
      memory.add(-bytes);
      if (!this.isWanted) return undefined;
      return this.guard?.isHeld ? this.sendLater(result) : this.write(result);
    });
  }

  private write(result: object): Sending {
    const { session, resume } = this;
    const message = resultMessage(
      session.protocol,
      this.id,
      result,
      resume?.takeUpdateForResult(),
      resume?.patcher,
    );
    resume?.announceSize(message);
    return typeof message === 'string' ? session.writer.send(message) : session.writer.sendParts(message);
  }

  /** Sends an update that comes with no result. The engine calls this, so it never throws. */
  private sendUpdate(update: ResumeUpdate): Sending {
    const { protocol, writer } = this.session;
    if (!this.isWanted && !('accepted' in update)) return undefined;
    try {
      return writer.send(protocol.update(this.id, update));
    } catch (error) {
      // The application's own serialiser has thrown, perhaps in the middle of a dispatch.
      microtask(() => this.crash(error));
      return undefined;
    }
  }

  private async sendErrors(errors: readonly GraphQLError[]): Promise<void> {
    const { ctx, host, protocol, writer } = this.session;
    const { onError } = host.settings;
    restoreLocations(errors);
    const formatted =
      (await onError?.(ctx, this.id, this.forHooks!.request, errors)) ||
      errors.map((error) => error.toJSON());
    if (!this.isSuperseded) await writer.send(protocol.errors(this.id, formatted));
  }

  /** Calls the last hooks and sends the last message. It never rejects. */
  async finish(failure?: { error: unknown }): Promise<void> {
    const { id, session } = this;
    const { ctx, host, protocol, writer } = session;
    const { onComplete } = host.settings;
    host.pending.begin();
    try {
      if (this.isResultWaiting)
        await this.forHooks?.sending?.catch((error: unknown) => (failure ??= { error }));
      if (failure) {
        if (protocol.isFatal?.(failure.error, false)) throw failure.error;
        await this.sendErrors([toGraphQLError(failure.error)]);
        session.release(this);
      }
      const tellsClient = this.isWanted;
      if (onComplete) await onComplete(ctx, id, this.forHooks!.request);
      if (tellsClient && !this.isSuperseded) await writer.send(protocol.complete(id));
      session.release(this);
    } catch (error) {
      this.crash(error);
    }
    host.pending.end();
  }
}

function toGraphQLError(thrown: unknown): GraphQLError {
  const error = thrown instanceof Error ? thrown : new Error(String(thrown));
  const options = versionInfo.major >= 17 ? { cause: error } : { originalError: error };
  return new GraphQLError(error.message, options as { originalError?: Error });
}
