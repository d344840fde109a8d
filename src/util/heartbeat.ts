import { afterTurn, startInterval, stopTimer, type Timer } from './timers';

const TICKS_PER_BEAT = 4;

/** The parts of a connection that a heartbeat needs. */
export interface HeartbeatTarget {
  /** The socket that is open or opening. */
  readonly socket: { readonly bytesRead?: number; destroy(error: Error): unknown } | undefined;
  /** Whether anything depends on the connection. If not, it is left alone. */
  readonly needed: boolean;
  /** Sends the server a request, such as a ping, that makes it answer. */
  probe(): void;
}

/**
 * Probes a connection that has been silent for one interval, and destroys its socket after two. It counts its own
 * ticks rather than elapsed time, so that a stalled event loop isn't mistaken for a dead connection.
 */
export class Heartbeat {
  private readonly timer: Timer;
  private socket: HeartbeatTarget['socket'];
  private bytesRead: number | undefined;
  private silentTicks = 0;
  private stopped = false;

  constructor(
    private readonly target: HeartbeatTarget,
    interval: number,
  ) {
    this.timer = startInterval(() => afterTurn(() => this.tick()), interval / TICKS_PER_BEAT).unref();
  }

  stop(): void {
    this.stopped = true;
    stopTimer(this.timer);
  }

  private tick(): void {
    if (this.stopped) return;
    const { socket, needed } = this.target;
    if (!socket || socket !== this.socket || socket.bytesRead !== this.bytesRead) {
      this.socket = socket;
      this.bytesRead = socket?.bytesRead;
      // The silence began some time since the last tick.
      this.silentTicks = 1;
    } else if (!needed) {
      this.silentTicks = Math.min(this.silentTicks + 1, TICKS_PER_BEAT - 1);
    } else if (++this.silentTicks === TICKS_PER_BEAT) {
      this.target.probe();
    } else if (this.silentTicks === 2 * TICKS_PER_BEAT) {
      socket.destroy(new Error('The connection was silent for two heartbeats, and is being replaced'));
    }
  }
}
