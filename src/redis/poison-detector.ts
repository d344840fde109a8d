import { now, startTimeout } from '../util/timers';
import type { Connection } from './connection';
import type { DriverSocket } from './driver';
import { poisonCommandError } from './errors';

/** A command is sent in isolation once this many connections were lost while it awaited its reply. */
export const LOSSES_BEFORE_ISOLATION = 2;

/** Redis's `proto-max-bulk-len` and `client-query-buffer-limit` can't be set below 1 MB, counted with the framing. */
const LARGE_BYTES = 1_000_000;
/** Redis has no reason to disconnect over a small command, though a proxy may, so that takes much more evidence. */
const MAX_STRIKES = { large: 3, small: 10 };
/**
 * A server that objects to a command closes as soon as it has read it. We allow this long, plus the time to upload
 * the command at 1 MB a second.
 */
const PROMPT_CLOSE_MS = 500;
const BYTES_PER_MS = 1000;
const PAUSE_MS = { min: 10, jitter: 60 };
/** After this many pauses the command is sent anyway, because a connection may never be idle. */
const MAX_PAUSES = 5;

/**
 * Finds out whether one command is the reason why connections are lost, as a message that is too large for the server
 * would be. The command is sent apart from others, after a random pause, on a connection that has stayed up
 * meanwhile. It earns a strike only if the server then closes that connection at once. An outage, a timeout or a
 * reconnect of our own doesn't count.
 */
export class PoisonDetector {
  private strikes = 0;
  /** The socket on which the command is waiting to be sent. `pauses` counts its pauses on that socket. */
  private socket: DriverSocket | undefined;
  private pauses = 0;
  private pausing = false;
  private sentAt: number | undefined;

  /** `losses` is the number of connections that have been lost with the command so far. */
  constructor(private losses = 0) {}

  /** Whether the command must be sent apart from others. */
  get isolates(): boolean {
    return this.losses >= LOSSES_BEFORE_ISOLATION;
  }

  /** Whether to send the command now. If not, `wake` is called when it is time to ask again. */
  maySend(connection: Connection, wake: () => void): boolean {
    if (!this.isolates) return true;
    if (this.pausing) return false;
    if (this.socket !== connection.driver.socket) {
      this.socket = connection.driver.socket;
      this.pauses = 0;
    }
    if (this.pauses >= (connection.busy ? MAX_PAUSES : 1)) {
      this.sentAt = now();
      return true;
    }
    this.pauses++;
    this.pausing = true;
    const resume = (): void => {
      this.pausing = false;
      wake();
    };
    startTimeout(resume, PAUSE_MS.min + Math.random() * PAUSE_MS.jitter).unref();
    return false;
  }

  /** Records that the connection was lost before the reply. Returns an error once the command should be given up. */
  lost(bytes: number): Error | undefined {
    const { socket, sentAt } = this;
    this.sentAt = undefined;
    this.losses++;
    const prompt = sentAt !== undefined && now() - sentAt < PROMPT_CLOSE_MS + bytes / BYTES_PER_MS;
    this.strikes = prompt && closedByPeer(socket) ? this.strikes + 1 : 0;
    const limit = bytes >= LARGE_BYTES ? MAX_STRIKES.large : MAX_STRIKES.small;
    return this.strikes >= limit ? poisonCommandError() : undefined;
  }
}

function closedByPeer(socket: DriverSocket | undefined): boolean {
  const { code } = (socket?.errored ?? {}) as { code?: string };
  return socket?.readableEnded === true || code === 'EPIPE' || code === 'ECONNRESET';
}
