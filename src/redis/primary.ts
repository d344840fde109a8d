import { now, startInterval, startTimeout, stopTimer, type Timer } from '../util/timers';
import type { Connection } from './connection';
import { backoff } from './retry';
import { ServerQuestions, type ServerRole } from './role';

/** A READONLY reply from a server that was never our primary replaces the connection at most this often. */
const READONLY_PAUSE_MS = 1000;

/** Who hears what a `PrimaryWatch` finds. */
export interface PrimaryObserver {
  /** Whether the role is worth asking for now. */
  wanted(): boolean;
  /** The link may be used. */
  accepted(): void;
  /** The server is a replica now. This is called again for each new connection that still leads to one. */
  demoted(error: Error): void;
  /** The link has reached a primary after a demotion, or has reached another server than before. */
  moved(move: Move): void;
}

/** The ids of the previous and the present server, where they are known. */
export interface Move {
  readonly from: string | undefined;
  readonly to: string | undefined;
  readonly afterDemotion: boolean;
}

/**
 * Keeps a publisher on the primary behind a name. A demoted primary keeps its clients and confirms their publishes,
 * but subscribers on the new primary never get those. So this asks for the role on each new connection and once per
 * heartbeat, and reconnects until the name leads to a primary again.
 */
export class PrimaryWatch {
  /** Whether nothing may be sent, because the server is, or may be, the wrong one. */
  holding = false;
  /** The first answer decides: a client that starts on a replica was pointed there on purpose. */
  private intended: ServerRole = 'unknown';
  private serverId: string | undefined;
  /** How many connections in a row have led to a replica. */
  private misses = 0;
  private lastReadOnly = -Infinity;
  private asking = false;
  private closed = false;
  private leaving: Timer | undefined;
  private readonly questions: ServerQuestions;
  private readonly timer: Timer | undefined;

  constructor(
    private readonly link: Connection,
    heartbeat: number | false,
    private readonly observer: PrimaryObserver,
  ) {
    this.questions = new ServerQuestions(link);
    if (heartbeat) this.timer = startInterval(() => this.check(), heartbeat).unref();
  }

  /** Call when the link has come up. */
  connected(): void {
    stopTimer(this.leaving);
    this.holding = this.intended === 'primary';
    let id: string | undefined;
    this.questions.id((answer) => (id = answer));
    this.questions.role((role) => {
      if (this.closed || !this.link.up) return;
      const wroteToReplica = this.lastReadOnly > -Infinity;
      if (this.intended === 'unknown' || (wroteToReplica && role === 'primary')) this.intended = role;
      if (role === 'replica' && this.intended === 'primary') this.leave();
      else this.accept(id);
    });
    if (!this.holding) this.observer.accepted();
  }

  /** Call when the server has answered READONLY, which shows its role even where it won't be asked. */
  readOnly(): void {
    if (this.holding || !this.link.up) return;
    if (this.intended === 'primary') return this.leave();
    if (now() - this.lastReadOnly < READONLY_PAUSE_MS) return;
    this.lastReadOnly = now();
    this.misses++;
    this.link.socket?.destroy(demotionError());
  }

  close(): void {
    this.closed = true;
    stopTimer(this.timer);
    stopTimer(this.leaving);
  }

  private check(): void {
    if (this.asking || this.holding || this.intended === 'replica' || !this.questions.canAskRole) return;
    if (!this.observer.wanted() || !this.link.up) return;
    this.asking = true;
    this.questions.role((role) => {
      this.asking = false;
      if (this.closed || this.holding) return;
      if (this.intended === 'unknown') this.intended = role;
      if (role === 'replica' && this.intended === 'primary') this.leave();
    });
  }

  private accept(id: string | undefined): void {
    const move = {
      from: this.serverId,
      to: id,
      afterDemotion: this.misses > 0 && this.intended !== 'replica',
    };
    const wasHolding = this.holding;
    this.serverId = id;
    this.misses = 0;
    this.holding = false;
    if (move.afterDemotion || (move.from && move.to && move.from !== move.to)) this.observer.moved(move);
    if (wasHolding) this.observer.accepted();
  }

  /** The name may move some time after the demotion, so each further attempt waits longer. */
  private leave(): void {
    const socket = this.link.client.stream;
    this.holding = true;
    this.leaving = startTimeout(() => socket?.destroy(), this.misses === 0 ? 0 : backoff(this.misses));
    this.misses++;
    this.observer.demoted(demotionError());
  }
}

function demotionError(): Error {
  return new Error('The Redis server is a replica, so the connection is being replaced to reach the primary');
}
