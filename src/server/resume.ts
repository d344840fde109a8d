// The server's half of the exchange that src/client/PROTOCOL.md specifies.
import type { FirstReadListener } from '../core/lookup';
import type { ProvableGuard, SubscriptionRequest } from '../subscription/cursor-proof';
import type { GapReason, Progress, ProgressObserver, ProgressUpdate } from '../subscription/progress';
import type { EngineIterator } from '../subscription/source';
import { isObject } from '../util/check';
import { byteLengthOf, type MessagePart } from './parts';
import { ResultPatcher } from './patches/result-patcher';
import type { ResumeUpdate } from './socket';

export const PROTOCOL_VERSION = 1;
const LARGE_RESULT_BYTES = 64 * 1024;

/** Whether the `extensions.resume` of a request asks for the exchange that this server speaks. */
export function isResumeRequest(value: unknown): value is Record<string, unknown> {
  return isObject(value) && value.version === PROTOCOL_VERSION;
}

/** Sends a `next` message that holds nothing but `extensions.resume`. */
type SendUpdate = (update: ResumeUpdate) => Promise<void> | undefined;

/** One operation of a client that can resume. It passes the progress of the operation's iterator on to the client. */
export class ResumeSession implements ProgressObserver, FirstReadListener {
  /** Whether the `resume` option lets this operation use cursors. */
  isAllowed = true;
  request: SubscriptionRequest | undefined = undefined;
  guard: ProvableGuard | undefined = undefined;
  withoutCursors = false;
  /** It is set for a live query whose client applies patches to results. */
  patcher: ResultPatcher | undefined = undefined;
  private isLive = false;
  /** The progress of the first of the operation's iterators. */
  private progress: Progress | undefined = undefined;
  /** How many of them aren't confirmed yet. The client is told `ready` once, when all are. */
  private unconfirmed = 0;
  private isAnnounced = false;
  /** The gap to report along with `ready`. */
  private firstGap: GapReason | undefined = undefined;
  /** What `ready` says of all the iterators together: whether any is durable, and whether all call `initial`. */
  private durable: true | undefined = undefined;
  private initial: true | undefined = true;

  private constructor(
    private clientCursor: string | undefined,
    readonly acceptsPatches: boolean,
    /** Whether the client applies patches to results. `acceptsPatches` is about cursors alone. */
    private readonly acceptsEdits: boolean,
    /** Whether the client replaces a connection that has gone silent. */
    private readonly watchesSilence: boolean,
    private readonly send: SendUpdate,
  ) {}

  /** Starts a session if the request asks for one, and tells the client so at once. */
  static accept(
    { extensions }: { extensions?: Record<string, unknown> | null | undefined },
    send: SendUpdate,
  ): ResumeSession | undefined {
    const request = extensions?.resume;
    if (!isResumeRequest(request)) return undefined;
    const { cursor, patches, edits, heartbeat } = request;
    void send({ accepted: true });
    // Whatever isn't text counts as a cursor that doesn't fit.
    const text = cursor == null ? undefined : typeof cursor === 'string' ? cursor : '';
    return new ResumeSession(text, patches === true, edits === true, typeof heartbeat === 'number', send);
  }

  get cursor(): string | undefined {
    return this.withoutCursors ? undefined : this.clientCursor;
  }

  get isResuming(): boolean {
    return this.clientCursor !== undefined;
  }

  /** Says that the operation is a live query, before its results are read. */
  markLive(): void {
    this.isLive = true;
    if (this.acceptsEdits) this.patcher = new ResultPatcher();
  }

  /** Takes the iterators that the operation's first read reaches. */
  follow(iterators: EngineIterator[], readsAhead = false): void {
    // A live query starts from a fresh result, so it has no cursor and no gap.
    if (this.isLive) return void this.send({ ready: true, live: true });
    // Several are merged, which one cursor can't stand for, or some belong to consumers in the background.
    this.withoutCursors = !this.isAllowed || readsAhead || iterators.length > 1;
    const tracked = iterators.flatMap((iterator) => iterator.track(this) ?? []);
    this.unconfirmed = tracked.length;
    this.progress = tracked[0];
    this.request = undefined;
    // The text may be long, and only whether there was one matters from here on.
    this.clientCursor &&= '';
    if (!this.progress)
      void this.send(this.isResuming ? { ready: true, gap: 'not-resumable' } : { ready: true });
  }

  loseTrack(): void {
    this.progress?.withdrawCursor();
  }

  report(update: ProgressUpdate): Promise<void> | undefined {
    const toSend = this.announceOnce(update);
    return toSend && this.send(toSend);
  }

  /** What must be sent along with the result that is going out now. */
  takeUpdateForResult(): ProgressUpdate | undefined {
    return this.announceOnce(this.progress?.takeUpdateForResult());
  }

  /** Warns of a large result. A client sees nothing of it until all has come, and could take that for silence. */
  announceSize(message: string | readonly MessagePart[]): void {
    if (!this.watchesSilence) return;
    const bytes = typeof message === 'string' ? Buffer.byteLength(message) : byteLengthOf(message);
    if (bytes > LARGE_RESULT_BYTES) void this.send({ large: bytes });
  }

  /** Passes an update on, but holds back `ready` until it is true of every iterator. */
  private announceOnce(update: ProgressUpdate | undefined): ProgressUpdate | undefined {
    if (!update?.ready) return update;
    if (this.isAnnounced) return update.gap && { gap: update.gap, initial: update.initial };
    this.firstGap ??= update.gap;
    this.durable ??= update.durable;
    this.initial &&= update.initial;
    if (--this.unconfirmed > 0) return undefined;
    this.isAnnounced = true;
    const announcement = { ...update, durable: this.durable, initial: this.initial };
    return this.firstGap ? { ...announcement, gap: this.firstGap } : announcement;
  }
}
