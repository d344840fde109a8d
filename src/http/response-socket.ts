import { isLarge, joinParts, type MessagePart, runsOf } from '../server/parts';
import type { CloseReason, Socket } from '../server/socket';
import { microtask, startInterval, startTimeout, stopTimer, type Timer } from '../util/timers';
import type { Refusal } from './refusal';

/** How long a client has to read the rest of a response that has ended. */
const END_TIMEOUT_MS = 30_000;

/** What a socket asks of the protocol that words its response. */
interface Wording {
  heartbeat(): string;
  close(reason: CloseReason, cause: unknown): void;
}

/** The subscribers of an event get the same message one after another, so its bytes are put together once. */
let latest: { parts: readonly MessagePart[]; bytes: Buffer } = { parts: [], bytes: Buffer.alloc(0) };

function differsFromLatest(part: MessagePart, index: number): boolean {
  return part !== latest.parts[index];
}

/** An HTTP response, as the server's socket. All the messages of one tick go out in a single write. */
export abstract class ResponseSocket implements Socket {
  isOpen = true;
  /** Whether the status line has been decided. */
  hasBegun = false;
  signsOfLife = 0;
  wording!: Wording;
  /** Called once, when the response has been sent or the client has gone. */
  onClosed: (() => void) | undefined = undefined;
  /** It is set while the request's body is being read, which may never end once the response has. */
  stopReading: (() => void) | undefined = undefined;
  /** The messages of this tick. */
  private batch: Buffer[] | undefined = undefined;
  private batchBytes = 0;
  /** The callbacks of those who wait for their messages to go out. */
  private waiting: (() => void)[] | undefined = undefined;
  /** While the response is open this sends heartbeats, and afterwards it ends the wait for the client. */
  private timer: Timer | undefined = undefined;
  /** Set from when `send` has returned false until `drained`. */
  private isBehind = false;
  private isClosed = false;

  /** The bytes that `send` was given, and that haven't gone out. */
  protected abstract get unsentBytes(): number;
  protected abstract sendHead(status: number, headers: Record<string, string>): void;
  /** Returns false if the client is behind, and then calls `drained` once it has caught up. */
  protected abstract send(bytes: Buffer): boolean;
  /** Ends the body after what has been sent, and calls `closed` once that has gone out. */
  protected abstract sendEnd(): void;
  protected abstract destroy(): void;

  get bufferedBytes(): number {
    return this.isClosed ? 0 : this.batchBytes + this.unsentBytes;
  }

  get takesSharedData(): boolean {
    return true;
  }

  /** Sends the status line of a stream. */
  begin(contentType: string, opening: string, heartbeatMs: number): void {
    if (!this.isOpen) return;
    this.hasBegun = true;
    this.sendHead(200, {
      'content-type': contentType,
      // Compression would hold results back, and so would nginx's buffer.
      'cache-control': 'no-cache, no-store, no-transform',
      'x-accel-buffering': 'no',
    });
    if (!this.isOpen) return;
    this.write(opening);
    if (heartbeatMs < Infinity) this.timer = startInterval(this.beat.bind(this), heartbeatMs);
  }

  /** Answers with an error in place of a stream. */
  refuse({ status, headers, body }: Pick<Refusal, 'status' | 'headers' | 'body'>): void {
    if (!this.isOpen) return;
    this.hasBegun = true;
    this.sendHead(status, headers);
    this.end(body);
  }

  /** Writes the last text, and ends the response `pause` ms later. */
  end(text: string, pause = 0): void {
    if (!this.isOpen) return;
    this.write(text);
    this.isOpen = false;
    this.flush();
    stopTimer(this.timer);
    const finish = (): void => {
      this.timer = startTimeout(() => this.terminate(), END_TIMEOUT_MS);
      this.sendEnd();
    };
    if (pause > 0) this.timer = startTimeout(finish, pause);
    else finish();
  }

  write(text: string, onWritten?: () => void): void {
    if (text !== '') this.add(Buffer.from(text));
    if (onWritten) (this.waiting ??= []).push(onWritten);
  }

  writeShared(parts: readonly MessagePart[], onWritten?: () => void): void {
    if (parts.some(isLarge)) {
      for (const { bytes, isShared } of runsOf(parts)) {
        if (isShared) this.flushBatch();
        this.add(bytes);
        if (isShared) this.flushBatch();
      }
    } else {
      if (parts.length !== latest.parts.length || parts.some(differsFromLatest))
        latest = { parts, bytes: joinParts(parts) };
      this.add(latest.bytes);
    }
    if (onWritten) (this.waiting ??= []).push(onWritten);
  }

  flush(): void {
    this.flushBatch();
    if (this.waiting && !this.isBehind) this.wake();
  }

  close(reason: CloseReason, cause?: unknown): void {
    if (this.isOpen) this.wording.close(reason, cause);
  }

  terminate(): void {
    if (this.isClosed) return;
    this.destroy();
    this.closed();
  }

  /** The client has taken what had to wait for it. */
  drained(): void {
    this.signsOfLife++;
    this.isBehind = false;
    if (!this.batch) this.wake();
  }

  /** The response has been sent, or the client has gone. */
  closed(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.isOpen = false;
    this.batch = undefined;
    stopTimer(this.timer);
    this.stopReading?.();
    this.wake();
    microtask(() => this.onClosed?.());
  }

  private add(bytes: Buffer): void {
    if (this.batch) this.batch.push(bytes);
    else this.batch = [bytes];
    this.batchBytes += bytes.length;
  }

  private flushBatch(): void {
    const { batch, batchBytes } = this;
    if (!batch) return;
    this.batch = undefined;
    this.batchBytes = 0;
    this.isBehind = !this.send(batch.length === 1 ? batch[0]! : Buffer.concat(batch, batchBytes));
  }

  private wake(): void {
    for (const onWritten of this.waiting ?? []) microtask(onWritten);
    this.waiting = undefined;
  }

  private beat(): void {
    if (this.bufferedBytes > 0) return;
    this.write(this.wording.heartbeat());
    this.flush();
  }
}
