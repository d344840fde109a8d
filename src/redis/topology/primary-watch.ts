import { now, startInterval, startTimeout, stopTimer, type Timer } from '../../util/timers';
import type { Connection } from '../connection';
import { backoff } from '../retry';
import { ServerInfo, type ServerRole } from './server-info';

/** A READONLY reply from a server that was never our primary replaces the connection at most this often. */
const READONLY_PAUSE_MS = 1000;

/** Receives the findings of a `PrimaryWatch`. */
export interface PrimaryObserver {
  /** Whether the role is worth asking for now. */
  shouldCheck(): boolean;
  /** The connection may be used. */
  accepted(): void;
  /** The server is a replica now. This is called again for each new connection that still leads to one. */
  demoted(error: Error): void;
  /** The connection has reached a primary after a demotion, or has reached a different server than before. */
  moved(change: ServerChange): void;
}

/** The ids of the previous and the present server, where they are known. */
export interface ServerChange {
  readonly from: string | undefined;
  readonly to: string | undefined;
  readonly afterDemotion: boolean;
}

/**
 * Keeps a publisher on the primary that a host name leads to, as with a managed service's endpoint. A demoted primary
 * keeps its clients and confirms their publishes, but subscribers on the new primary never get those. So this asks
 * for the server's role on each new connection and once per heartbeat, and reconnects until the name leads to a
 * primary again.
 */
export class PrimaryWatch {
  /** Whether nothing may be sent, because the server is, or may be, the wrong one. */
  paused = false;
  /**
   * The role that the server should have. The first reply decides it, because a client that starts on a replica was
   * pointed there on purpose.
   */
  private intendedRole: ServerRole = 'unknown';
  private serverId: string | undefined;
  /** How many connections in a row have led to a replica. */
  private replicaConnections = 0;
  private lastReadOnly = -Infinity;
  private asking = false;
  private closed = false;
  private reconnectTimer: Timer | undefined;
  private readonly serverInfo: ServerInfo;
  private readonly timer: Timer | undefined;

  constructor(
    private readonly connection: Connection,
    heartbeat: number | false,
    private readonly observer: PrimaryObserver,
  ) {
    this.serverInfo = new ServerInfo(connection);
    if (heartbeat) this.timer = startInterval(() => this.check(), heartbeat).unref();
  }

  /** Checks the server's role. Call it when the connection has come up. */
  connected(): void {
    stopTimer(this.reconnectTimer);
    this.paused = this.intendedRole === 'primary';
    let id: string | undefined;
    this.serverInfo.id((answer) => (id = answer));
    this.serverInfo.role((role) => {
      if (this.closed || !this.connection.up) return;
      const wroteToReplica = this.lastReadOnly > -Infinity;
      if (this.intendedRole === 'unknown' || (wroteToReplica && role === 'primary')) this.intendedRole = role;
      if (role === 'replica' && this.intendedRole === 'primary') this.leaveReplica();
      else this.accept(id);
    });
    if (!this.paused) this.observer.accepted();
  }

  /** Call this when the server has answered READONLY, which reveals a replica even if it refuses to state its role. */
  readOnly(): void {
    if (this.paused || !this.connection.up) return;
    if (this.intendedRole === 'primary') return this.leaveReplica();
    if (now() - this.lastReadOnly < READONLY_PAUSE_MS) return;
    this.lastReadOnly = now();
    this.replicaConnections++;
    this.connection.socket?.destroy(demotionError());
  }

  close(): void {
    this.closed = true;
    stopTimer(this.timer);
    stopTimer(this.reconnectTimer);
  }

  private check(): void {
    if (this.asking || this.paused || this.intendedRole === 'replica' || !this.serverInfo.canAskRole) return;
    if (!this.observer.shouldCheck() || !this.connection.up) return;
    this.asking = true;
    this.serverInfo.role((role) => {
      this.asking = false;
      if (this.closed || this.paused) return;
      if (this.intendedRole === 'unknown') this.intendedRole = role;
      if (role === 'replica' && this.intendedRole === 'primary') this.leaveReplica();
    });
  }

  private accept(id: string | undefined): void {
    const change = {
      from: this.serverId,
      to: id,
      afterDemotion: this.replicaConnections > 0 && this.intendedRole !== 'replica',
    };
    const wasPaused = this.paused;
    this.serverId = id;
    this.replicaConnections = 0;
    this.paused = false;
    if (change.afterDemotion || (change.from && change.to && change.from !== change.to))
      this.observer.moved(change);
    if (wasPaused) this.observer.accepted();
  }

  /** Reconnects. The host name may be updated some time after the demotion, so each further attempt waits longer. */
  private leaveReplica(): void {
    const socket = this.connection.driver.socket;
    this.paused = true;
    this.reconnectTimer = startTimeout(
      () => socket?.destroy(),
      this.replicaConnections === 0 ? 0 : backoff(this.replicaConnections),
    );
    this.replicaConnections++;
    this.observer.demoted(demotionError());
  }
}

function demotionError(): Error {
  return new Error('The Redis server is a replica, so the connection is being replaced to reach the primary');
}
