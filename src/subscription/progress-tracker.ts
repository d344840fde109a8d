import type { RouteSink } from '../core/sink';
import type { CheckpointListener } from '../durable/checkpoint-schedule';
import { Follower } from '../durable/follower';
import { gapError, historyLostError } from '../errors';
import { noop } from '../util/promises';
import { nextTick } from '../util/timers';
import { ClientPositions, ENDED, INITIAL_PENDING } from './client-positions';
import { CursorProof } from './cursor-proof';
import type { GapReason, Progress, ProgressObserver, ProgressUpdate } from './progress';
import { isDelayed } from './subclass-subscription';
import type { StageHost } from './stages/host';
import { type Envelope, Gap, type Message, type Stage, type Upstream } from './stages/stage';
import type { UntilStage } from './stages/until';

/**
 * The last stage, for a client that can resume. It decides what the client is told, and when: that it is ready, its
 * cursor, and gaps. A cursor never leads past a message that the client needs, nor past a gap that it hasn't heard of
 * by the same update.
 */
export class ProgressTracker implements Stage, Progress, CheckpointListener {
  upstream!: Upstream;
  readonly hasCursor: boolean;
  /** The client's cursor, until the subscription takes it to verify it. */
  unverified: string | undefined;
  /** The cursor to start from, once the client's has been verified, unless that turns out not to fit. */
  after: string | undefined = undefined;
  /** Whether the client has yet to get the values of `initial`, or the rest of them. */
  initialPending: boolean;
  /** An engine without durable topics has none. */
  readonly proof: CursorProof | undefined;
  /** Set once the subscription is confirmed, for as long as it can be resumed. */
  private positions: ClientPositions | undefined;
  /** `announced` means that the client has been told that the subscription is ready. */
  private state: 'subscribing' | 'confirmed' | 'announced' | 'closed' = 'subscribing';
  private gaveUp: boolean;
  /** Whether a value has been yielded for which no result has been sent. */
  private hasUnansweredValue = false;
  /** Whether this connection has given the client a cursor, and not withdrawn it. */
  private hasSentCursor = false;
  /** A gap that the client must hear of with the next update. */
  private gap: GapReason | undefined;
  /** Whether `initial` is called after the latest gap, or else after this connection began. */
  private reloads: boolean;
  private hasDurableTopic = false;
  /** Set from when the last queued gap has been read until the positions have moved past the losses. */
  private hasReachedLosses = false;
  private updateDue = false;
  private updateScheduled = false;
  private waitsForSocket = false;

  constructor(
    private readonly observer: ProgressObserver,
    private readonly pipeline: StageHost & { readonly until: UntilStage | undefined },
  ) {
    const { cursor, request } = observer;
    const { hub, spec, guard } = pipeline;
    const signer = hub.transport.durable?.signer;
    this.proof = signer && request && new CursorProof(signer, request, spec.after, [guard, observer.guard]);
    this.gaveUp = observer.withoutCursors === true;
    this.hasCursor = cursor !== undefined;
    const hadInitial = cursor !== undefined && !cursor.startsWith(INITIAL_PENDING);
    this.unverified = hadInitial ? cursor : cursor?.slice(INITIAL_PENDING.length);
    this.reloads = this.initialPending = spec.initial !== undefined && !hadInitial;
  }

  // The iterator and its pipeline call these.

  /** Whether the client lost its connection between the last value of `until` and the completion. */
  get hasHadLast(): boolean {
    return this.pipeline.until !== undefined && this.unverified?.startsWith(ENDED) === true;
  }

  /** The client's cursor can't be used, so the subscription starts from now instead. */
  rejectCursor(reason: GapReason): void {
    this.after = undefined;
    this.reloads = this.initialPending = this.pipeline.spec.initial !== undefined;
    this.gap = reason;
  }

  confirm(sinks: (RouteSink | undefined)[]): void {
    const { after, proof } = this;
    const followers = sinks.filter((sink) => sink instanceof Follower);
    this.hasDurableTopic = followers.length > 0;
    const canResume = proof && !this.gaveUp && this.hasDurableTopic && followers.length === sinks.length;
    const positions = (this.positions = canResume ? new ClientPositions(followers, proof, this) : undefined);
    this.state = 'confirmed';
    if (positions ? after !== undefined && !positions.startedFrom(after) : this.observer.isResuming)
      this.rejectCursor('not-resumable');
    // A replay may pass over messages that the filter doesn't want.
    if (this.after !== undefined) positions?.requestCheckpoint();
    this.onCheckpoint();
    if (this.gap && this.pipeline.spec.onGap === 'error')
      this.pipeline.failNow(this.gap === 'history-lost' ? historyLostError() : gapError());
  }

  take(): Envelope | undefined {
    // There is no cursor before the subscription is confirmed, so nothing may be yielded until then.
    const envelope = this.state === 'subscribing' ? undefined : this.upstream.take();
    if (envelope instanceof Gap) this.reachGap(envelope);
    else if (envelope !== undefined) {
      this.beforeValue();
      this.pass(envelope);
    }
    return envelope;
  }

  /** The client has this message or doesn't need it. The same goes for all before it, unless it says otherwise. */
  pass(message: Message): void {
    // The last value's cursor says that the client has had them all, so a drop right after it repeats none.
    if (message.initial?.isLast) this.finishInitial();
    if (!message.position) return isDelayed(message) ? this.giveUp() : undefined;
    if (this.hasReachedLosses) this.passLosses();
    if (!message.passed) this.positions?.pass(message);
    else for (const bookmark of message.passed) this.positions?.pass(bookmark);
  }

  /** `initial` has no more values. */
  finishInitial(): void {
    this.initialPending = false;
    this.onCheckpoint();
  }

  /** A gap is about to be queued. */
  expectGap(): void {
    this.hasReachedLosses = false;
  }

  reachGap({ reason, reloads }: Gap): void {
    this.hasReachedLosses = this.pipeline.queue.gaps === 0;
    this.tellGap(reason, reloads);
  }

  /** Has the next update report a gap. */
  tellGap(reason: GapReason, reloads: boolean): void {
    this.gap = reason;
    this.reloads = reloads;
    this.initialPending ||= reloads;
    this.onCheckpoint();
  }

  /** The pipeline may have a pending read, and nothing to give it. */
  onIdle(): void {
    if (!this.updateDue || this.updateScheduled || this.waitsForSocket) return;
    this.updateScheduled = true;
    nextTick(() => {
      this.updateScheduled = false;
      // Otherwise a value is on its way to the client, and the update goes with its result or after it.
      if (this.pipeline.isAwaited) this.sendUpdate(this.hasNothingUnread);
    });
  }

  onCheckpoint(): void {
    this.updateDue = true;
    this.onIdle();
  }

  close(): void {
    this.state = 'closed';
    this.proof?.close(this.observer.cursor);
    this.giveUp();
  }

  // The server calls these, which `Progress` describes.

  takeUpdateForResult(): ProgressUpdate | undefined {
    // A wrapper has made up a result, or is reading ahead, so there is no telling which message this one is for.
    if (!this.hasUnansweredValue || this.pipeline.isAwaited) this.giveUp();
    this.hasUnansweredValue = false;
    return this.takeUpdate(this.hasNothingUnread);
  }

  withdrawCursor(): void {
    if (this.gaveUp) return;
    this.giveUp();
    this.updateDue = true;
    this.sendUpdate(false);
  }

  /** Gives no more cursors, because the results don't follow this iterator's values one by one. */
  private giveUp(): void {
    this.positions?.close();
    this.gaveUp = true;
    this.positions = undefined;
  }

  /** An iterator that has failed may have left out a message that had arrived. */
  private get hasNothingUnread(): boolean {
    return this.pipeline.queue.unread === 0 && !this.pipeline.failure;
  }

  /**
   * An iterator with a backlog is never idle, and a slow filter outside it may let no result through. So an update that
   * can't count on a result goes out between two values.
   */
  private beforeValue(): void {
    if (this.updateDue && (this.hasUnansweredValue || this.state === 'confirmed')) this.sendUpdate(false);
    this.hasUnansweredValue = true;
  }

  /** Sends an update by itself, if one is due. */
  private sendUpdate(passesAll: boolean): void {
    if (!this.updateDue || this.waitsForSocket || this.state === 'closed') return;
    const update = this.takeUpdate(passesAll);
    // The filter may yet turn down what is unread, and then no result would carry the cursor past it.
    if (!passesAll && (this.pipeline.queue.unread > 0 || this.hasUnansweredValue))
      this.positions?.requestCheckpoint();
    const unsent = update && this.observer.report(update);
    if (!unsent) return;
    this.waitsForSocket = true;
    unsent.then(() => {
      this.waitsForSocket = false;
      this.onIdle();
    }, noop);
  }

  /** `passesAll` says that the client needs none of the messages that have arrived. */
  private takeUpdate(passesAll: boolean): ProgressUpdate | undefined {
    const { gap, state } = this;
    if (state === 'subscribing') return undefined;
    const move = this.moveCursor(passesAll);
    this.gap = undefined;
    this.updateDue = false;
    if (state !== 'confirmed' && !gap) return move;

    const update: ProgressUpdate = {};
    if (state === 'confirmed') {
      this.state = 'announced';
      update.ready = true;
      if (this.hasDurableTopic && !this.positions) update.durable = true;
    }
    Object.assign(update, move);
    if (gap) update.gap = gap;
    if (this.reloads) update.initial = true;
    return update;
  }

  private moveCursor(passesAll: boolean): ProgressUpdate | undefined {
    const { positions, hasSentCursor } = this;
    this.hasSentCursor = positions !== undefined;
    if (!positions) return hasSentCursor ? { cursor: null } : undefined;
    if (this.hasReachedLosses) this.passLosses();
    const { until } = this.pipeline;
    // A cursor that leads past the last message must say so, or the client would resume and wait for ever.
    const hasEnded = passesAll && until?.isOver === true && (until.isCutShort || !this.initialPending);
    if (passesAll && !until?.isOver) positions.passAll();
    const prefix = hasEnded ? ENDED : this.initialPending ? INITIAL_PENDING : '';
    return positions.takeUpdate(prefix, this.observer.acceptsPatches);
  }

  /** This can't be done when the gap is read, because a follower moves on only after it has reported its loss. */
  private passLosses(): void {
    this.hasReachedLosses = false;
    this.positions?.passLosses();
  }
}
