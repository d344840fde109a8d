import { type ExecutionArgs, type ExecutionResult, GraphQLError } from 'graphql';
import type { Delivery } from '../core/delivery';
import {
  blankDescription,
  currentSecond,
  type Description,
  type InspectedSocket,
  reasonFor,
} from '../core/inspect/ledger';
import { closedError } from '../errors';
import { whenDone } from '../execution/eventually';
import type { EventResult, Outcome } from '../execution/group-registry';
import { hashOf } from '../execution/key-parts';
import type { StreamMember } from '../execution/result-stream';
import { isShared, jsonOf } from '../execution/shared-data';
import type { LiveHost } from '../server/live-option';
import { endRead, type Failure, giveTo, SOURCE, type Source, type Waiter } from '../subscription/source';
import type { AsyncContext } from '../util/async-context';
import { isAsyncIterable } from '../util/promises';
import { startTimeout, stopTimer, type Timer } from '../util/timers';
import { type GroupedQuery, LiveGroup, type LiveServer } from './live-group';
import { LiveMember } from './live-member';
import type { LiveRun } from './run';
import { rootTagsOf } from './schema-tags';
import type { TagSet } from './tag-index';

const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 30_000;
const NONE: readonly TagSet[] = [];

/**
 * One client's live query. To its `ResultStream` it is both the source of events and what executes them. It has no
 * queue: while its client is slow it only remembers that it is stale, and it joins a run when the stream reads again.
 */
export class LiveQuery implements Source, StreamMember, GroupedQuery, AsyncIterator<unknown> {
  readonly [SOURCE] = this;
  readonly hasOwnNext = true;
  readonly full = false;
  private readonly member: LiveMember;
  private group: LiveGroup | undefined;
  private waiter: Waiter | undefined;
  private ending: { readonly failure: Failure | undefined } | undefined;
  private isStale = true;
  /** The tags of the latest result without errors. One with errors may lack some, so it only adds its own. */
  private tagSets = NONE;
  private tagSetsOfFailure = NONE;
  private retainedBytes = 0;
  private retryMs = FIRST_RETRY_MS;
  private retry: Timer | undefined;
  private lastDigest: string | undefined;
  private socket: InspectedSocket | undefined;
  private readonly since = currentSecond();
  /** How many runs it has had, and how many of their results were sent. */
  private runs = 0;
  private sent = 0;

  constructor(
    private readonly server: LiveServer,
    args: ExecutionArgs,
    private readonly host: LiveHost,
  ) {
    this.member = new LiveMember(server.registry, args, host);
  }

  get context(): AsyncContext {
    return this.member.context;
  }

  // The stream calls these, which `Source` and `GroupMember` describe.

  join(): void {
    const { member, server } = this;
    if (server.invalidations.hub.closed) return this.end({ error: closedError() });
    member.join();
    server.invalidations.hub.ledger.others.add(this);
    const key = member.groupKey;
    const known = key === undefined ? undefined : server.groups.get(key);
    this.group = known ?? new LiveGroup(server, key, rootTagsOf(member.args));
    this.group.add(this);
  }

  leave(): void {
    const { ledger } = this.server.invalidations.hub;
    const failure = this.ending?.failure;
    const { reason = 'returned', cause } = this.socket?.ending ?? {};
    if (ledger.others.delete(this))
      ledger.noteEnded(this.describe(), failure ? reasonFor(failure.error) : reason, cause);
    this.member.leave();
    stopTimer(this.retry);
    for (const tags of [...this.tagSets, ...this.tagSetsOfFailure]) tags.leave(this);
    this.tagSets = this.tagSetsOfFailure = NONE;
    this.group?.delete(this);
    this.finishRun();
  }

  poll(): undefined {}

  /** It has no cursor to follow. */
  track(): undefined {}

  setSocket(socket: InspectedSocket): void {
    this.socket = socket;
  }

  /** To `inspect`, a run is a message, and one whose result hasn't changed was filtered. */
  describe(): Description {
    const { runs, sent } = this;
    const description = blankDescription('live-query', [], this.since);
    Object.assign(description, { received: runs, filtered: runs - sent, yielded: sent });
    if (runs === 0) description.cause = 'initial-pending';
    else if (this.isStale && !this.waiter) description.cause = 'not-reading';
    this.socket?.amend(description);
    return description;
  }

  read(waiter: Waiter): void {
    if (this.ending) return endRead(waiter, this.ending.failure);
    this.waiter = waiter;
    if (this.isStale) this.group!.request(this);
  }

  next(): Promise<IteratorResult<unknown>> {
    return new Promise((resolve) => this.read(resolve));
  }

  isFirstToExecute(): boolean {
    return false;
  }

  resultFor(delivery: Delivery): Outcome {
    return whenDone(this.member.resultFor(delivery), (result) => this.settle(result));
  }

  // The group and the tag sets call these.

  invalidate(): void {
    if (this.isStale) return;
    this.isStale = true;
    if (this.waiter) this.group!.request(this);
  }

  begin(run: LiveRun): void {
    const waiter = this.waiter!;
    this.waiter = undefined;
    this.isStale = false;
    this.member.run = run;
    stopTimer(this.retry);
    giveTo(waiter, run.delivery);
  }

  end(failure: Failure | undefined): void {
    const { waiter } = this;
    this.ending = { failure };
    this.waiter = undefined;
    if (waiter) endRead(waiter, failure);
  }

  /** Takes the outcome of a run, and returns it if the client should get it. */
  private settle(result: EventResult): EventResult {
    if (this.member.hasLeft) return undefined;
    if (result && (isAsyncIterable(result) || 'initialResult' in result))
      throw new GraphQLError("A query with @live can't use @defer or @stream");
    const hasFailed = !result || result.errors !== undefined;
    // A result without `data` says that the request is wrong, which no later run can mend.
    if (result && result.data === undefined) this.end(undefined);
    else if (hasFailed)
      this.retry = startTimeout(() => this.invalidate(), this.retryMs * this.member.run!.jitter).unref();
    this.retryMs = hasFailed ? Math.min(2 * this.retryMs, LONGEST_RETRY_MS) : FIRST_RETRY_MS;
    this.dependOn(this.member.tagSets, hasFailed);
    this.finishRun();
    this.countMemory();
    this.runs++;
    if (!result) return undefined;
    const { lastDigest } = this;
    const isPlainlyShared = !result.errors && isShared(result.data);
    // Serialising a viewer's own result can run the application's code.
    this.lastDigest = isPlainlyShared
      ? digestOfResult(result)
      : this.context.runInAsyncScope(digestOfResult, undefined, result);
    if (this.lastDigest === lastDigest) return undefined;
    this.sent++;
    return result;
  }

  private dependOn(sets: readonly TagSet[], hasFailed: boolean): void {
    for (const tags of sets) tags.join(this);
    for (const tags of this.tagSetsOfFailure) tags.leave(this);
    this.tagSetsOfFailure = hasFailed ? sets : NONE;
    if (hasFailed) return;
    for (const tags of this.tagSets) tags.leave(this);
    this.tagSets = sets;
  }

  private finishRun(): void {
    const { member } = this;
    const { run } = member;
    member.run = undefined;
    member.tagSets = [];
    if (run) this.group!.finish(run);
  }

  /** Those who share a set share its cost. The client may be evicted for it, and the query has then left. */
  private countMemory(): void {
    let bytes = 0;
    for (const tags of this.tagSets) bytes += Math.ceil(tags.bytes / tags.dependants.size);
    for (const tags of this.tagSetsOfFailure) bytes += Math.ceil(tags.bytes / tags.dependants.size);
    const growth = bytes - this.retainedBytes;
    this.retainedBytes = bytes;
    if (growth !== 0) this.host.retain?.(growth);
  }
}

const digestsOfShared = new WeakMap<object, string>();

/** Results are compared by their text, because the value of a custom scalar may be an object that changes in place. */
function digestOfResult({ data, errors }: ExecutionResult): string {
  const ofErrors = errors ? hashOf(JSON.stringify(errors)) : '';
  if (!isShared(data)) return hashOf(JSON.stringify(data ?? null)) + ofErrors;
  let digest = digestsOfShared.get(data);
  if (digest === undefined) digestsOfShared.set(data, (digest = hashOf(jsonOf(data))));
  return digest + ofErrors;
}
