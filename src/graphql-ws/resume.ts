// The server's half of the exchange that docs/resume-protocol.md specifies.
import type { SubscribePayload } from 'graphql-ws';
import {
  observeFirstRead,
  type Progress,
  type ProgressObserver,
  type ProgressUpdate,
} from '../subscription/progress';
import { isObject } from '../util/check';

const PROTOCOL_VERSION = 1;

/** Sends a `next` message that holds nothing but `extensions.resume`. */
type SendUpdate = (update: ProgressUpdate | { accepted: true }) => Promise<void> | undefined;

/** One operation of a client that can resume. It passes the progress of the operation's iterator on to the client. */
export class ResumeSession implements ProgressObserver {
  /** Whether the `resume` option lets this operation use cursors. */
  isAllowed = true;
  private progress: Progress | undefined = undefined;

  private constructor(
    readonly cursor: string | undefined,
    readonly report: SendUpdate,
  ) {}

  /** Starts a session if the request asks for one, and tells the client so at once. */
  static accept({ extensions }: SubscribePayload, send: SendUpdate): ResumeSession | undefined {
    const request = extensions?.resume;
    if (!isObject(request) || request.version !== PROTOCOL_VERSION) return undefined;
    const { cursor } = request;
    void send({ accepted: true });
    // Whatever isn't text counts as a cursor that doesn't fit.
    return new ResumeSession(cursor == null ? undefined : typeof cursor === 'string' ? cursor : '', send);
  }

  /** Calls `read`, which must make the operation's first read before it returns. */
  start(read: () => void): void {
    if (this.isAllowed) observeFirstRead(this, read);
    else read();
    if (!this.progress)
      void this.report(this.cursor === undefined ? { ready: true } : { ready: true, gap: 'not-resumable' });
  }

  attach(createProgress: () => Progress): void {
    // One cursor can't stand for a source that merges several iterators.
    if (this.progress) this.progress.giveUp();
    else this.progress = createProgress();
  }

  /** What must be sent along with the result that is going out now. */
  takeUpdateForResult(): ProgressUpdate | undefined {
    return this.progress?.takeUpdateForResult();
  }
}

/** Returns a result's payload with an update among its `extensions`. */
export function withUpdate(payload: object, resume: ProgressUpdate): object {
  return { ...payload, extensions: { ...(payload as { extensions?: object }).extensions, resume } };
}

/** The text that follows `data` in a `next` message whose payload has nothing else but an update. */
export function textAfterData(update: ProgressUpdate): string {
  const { cursor, ready, gap } = update;
  // Nearly every update is only a cursor, and no cursor of ours holds a character that JSON would escape.
  const json = cursor && !ready && !gap ? `{"cursor":"${cursor}"}` : JSON.stringify(update);
  return `,"extensions":{"resume":${json}}}}`;
}
