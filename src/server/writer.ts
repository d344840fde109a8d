import { captureContext } from '../util/async-context';
import { Queue } from '../util/queue';
import { afterTurn, coalesced, nextTick, now } from '../util/timers';
import type { AccountHolder, ByteBudget } from './limits/byte-budget';
import { UnsentData } from './limits/unsent-data';
import { isLarge, MAX_COPIED_BYTES, type MessagePart } from './parts';
import type { Socket } from './socket';

/** With this much unsent, a sender waits for its message to go out before it sends another. */
const WAIT_FOR_DRAIN_BYTES = 64 * 1024;
/** With this much unsent, or this many senders waiting, results aren't serialised and requests aren't handled. */
const FULL_BYTES = 4 * 2 ** 20;
const FULL_WRITES = 1024;
/** Once this much has been serialised, for all sockets together, further results wait for a later turn. */
const SERIALISED_PER_TURN = 4 * 2 ** 20;
const FLUSH_SLICE_MS = 10;

let writersOfThisTick: Writer[] = [];
/** The writers that may have room for their waiting results, in the order of their turns. */
const writersToFlush = new Set<Writer>();
let serialisedBytes = 0;
const scheduleTurn = coalesced(afterTurn, takeTurn);

/** A promise if the sender must wait before it sends more, and otherwise nothing. */
export type Sending = Promise<void> | undefined;

/** Sends messages on one socket, with backpressure. A wait for the socket never rejects, because it then closes. */
export class Writer {
  /** Set in each tick in which something is sent. `drain` clears it, to see whether the socket has gone quiet. */
  hasWritten = false;
  /** Most sockets never have unsent data, so this is made when one first does. */
  private account: UnsentData | undefined = undefined;
  private isInThisTick = false;
  /** How many messages have a sender that waits for them to go out. */
  private awaitedWrites = 0;
  /** The results that wait for room, unserialised. */
  private waiting: Queue<() => void> | undefined = undefined;

  constructor(
    private readonly socket: Socket,
    private readonly budget: ByteBudget,
    private readonly holder: AccountHolder,
  ) {}

  get unsent(): UnsentData {
    return (this.account ??= new UnsentData(this.budget, this.holder, this.socket));
  }

  /** Whether a result must go through `whenRoom`. */
  get mustWait(): boolean {
    return serialisedBytes >= SERIALISED_PER_TURN || this.isCongested;
  }

  /** Whether the socket has no room, or results that wait for it. */
  get isCongested(): boolean {
    return this.waiting !== undefined || this.isFull;
  }

  /** Whether a sender waits for the client to take what was written. */
  get awaitsClient(): boolean {
    return this.awaitedWrites > 0;
  }

  private get isFull(): boolean {
    const { socket, awaitedWrites } = this;
    if (awaitedWrites === 0 || !socket.isOpen) return false;
    return awaitedWrites >= FULL_WRITES || socket.bufferedBytes >= FULL_BYTES;
  }

  /** Calls `send` in the caller's async context, once the socket has room and earlier callers have had their turn. */
  whenRoom(send: () => Sending): Sending {
    if (!this.mustWait) return send();
    const context = captureContext();
    if (!this.isFull) this.scheduleFlush();
    return new Promise((resolve) => {
      (this.waiting ??= new Queue()).push(() => resolve(context.runInAsyncScope(async () => send())));
    });
  }

  /** Goes on with what waits for room, in a later turn. On a socket that is closing, that is everything. */
  scheduleFlush(): void {
    writersToFlush.add(this);
    scheduleTurn();
  }

  /** Sends a message. */
  send(text: string): Sending {
    return this.write(text, text.length, text.length);
  }

  /** Sends a message in which a client's own text stands between parts that many clients get. */
  sendParts(parts: readonly MessagePart[]): Sending {
    if (!this.socket.takesSharedData) return this.send(parts.join(''));
    let length = 0;
    let copied = 0;
    for (const part of parts) {
      length += part.length;
      if (!isLarge(part)) copied += part.length;
    }
    // Copying a short message costs next to nothing, so a broadcast of those never has to wait.
    return this.write(parts, length, Math.max(copied - MAX_COPIED_BYTES, 0));
  }

  /** Offers the operating system what this tick has written, and counts what it doesn't take. */
  recount(): void {
    this.isInThisTick = false;
    this.socket.flush?.();
    if (this.account || this.socket.bufferedBytes > 0) this.unsent.measure();
  }

  /** Sends waiting results while the socket has room and the turn has time. */
  flush(): void {
    for (let count = 0; this.waiting && !this.isFull; count++) {
      if (count === FULL_WRITES || serialisedBytes >= SERIALISED_PER_TURN) return this.scheduleFlush();
      const send = this.waiting.shift()!;
      if (this.waiting.size === 0) this.waiting = undefined;
      send();
    }
    this.recount();
    this.socket.onProgress?.();
  }

  private write(message: string | readonly MessagePart[], length: number, serialised: number): Sending {
    const { socket } = this;
    if (!socket.isOpen) return undefined;
    if (!this.isInThisTick && writersOfThisTick.push(this) === 1) nextTick(endTick);
    this.isInThisTick = this.hasWritten = true;
    // The count is cleared early, so that what adds up over many turns doesn't make anybody wait.
    if ((serialisedBytes += serialised) >= SERIALISED_PER_TURN / 2) scheduleTurn();
    if (socket.bufferedBytes + length >= WAIT_FOR_DRAIN_BYTES) return this.writeAndWait(message);
    if (typeof message === 'string') socket.write(message);
    else socket.writeShared!(message);
    return undefined;
  }

  private writeAndWait(message: string | readonly MessagePart[]): Promise<void> {
    const shared = typeof message === 'string' ? [] : message.filter(isLarge);
    return new Promise((resolve) => {
      const onWritten = (): void => {
        this.awaitedWrites--;
        for (const buffer of shared) this.unsent.removeBuffer(buffer);
        this.scheduleFlush();
        resolve();
      };
      if (typeof message === 'string') this.socket.write(message, onWritten);
      else this.socket.writeShared!(message, onWritten);
      this.awaitedWrites++;
      for (const buffer of shared) this.unsent.addBuffer(buffer);
      this.unsent.measure();
    });
  }
}

function endTick(): void {
  const writers = writersOfThisTick;
  writersOfThisTick = [];
  for (const writer of writers) writer.recount();
}

function takeTurn(): void {
  serialisedBytes = 0;
  const end = now() + FLUSH_SLICE_MS;
  // A writer that has more to send joins the set again, for a later turn.
  const writers = [...writersToFlush];
  for (const writer of writers) {
    writersToFlush.delete(writer);
    writer.flush();
    if (serialisedBytes >= SERIALISED_PER_TURN || now() > end) return scheduleTurn();
  }
}
