import { startInterval, startTimeout, stopTimer, type Timer } from '../../util/timers';
import type { Connection } from '../connection';
import { backoff } from '../retry';
import { ServerInfo } from './server-info';

/** Receives the findings of a `PrimaryWatch`. */
interface PrimaryObserver {
  /** Whether the role is worth asking for now. */
  shouldCheck(): boolean;
  /** The connection is where it should be. */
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
  private paused = false;
  /** Whether a replica must be left. An engine that starts on one and only subscribes may stay there. */
  private needsPrimary = false;
  /** Whether the connection is staying on a replica until there is something to send. */
  private idleOnReplica = false;
  private serverId: string | undefined;
  /** How many connections in a row have led to a replica. */
  private replicaConnections = 0;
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
    this.paused = true;
    this.idleOnReplica = false;
    let id: string | undefined;
    this.serverInfo.id((answer) => (id = answer));
    this.serverInfo.role((role) => {
      if (this.closed || !this.connection.up) return;
      this.needsPrimary ||= role === 'primary';
      if (role !== 'replica') return this.accept(id);
      if (this.needsPrimary) return this.leaveReplica();
      this.idleOnReplica = true;
      this.observer.accepted();
    });
  }

  /** Whether commands may be sent now. Call it only if there are some, because it starts the search for a primary. */
  maySend(): boolean {
    if (this.idleOnReplica) {
      this.needsPrimary = true;
      // The replica may have been promoted meanwhile.
      this.connected();
    }
    return !this.paused;
  }

  /**
   * Call this when the server has answered READONLY, which reveals a replica even if it refuses to state its role. Such
   * a server is left through `reconnect`, which returns whether it has done so.
   */
  readOnly(reconnect: (error: Error) => boolean): void {
    if (this.paused) return;
    if (this.needsPrimary) this.leaveReplica();
    else if (reconnect(demotionError())) this.replicaConnections++;
  }

  close(): void {
    this.closed = true;
    stopTimer(this.timer);
    stopTimer(this.reconnectTimer);
  }

  private check(): void {
    if (this.asking || this.paused || !this.serverInfo.canAskRole) return;
    if (!this.observer.shouldCheck() || !this.connection.up) return;
    this.asking = true;
    this.serverInfo.role((role) => {
      this.asking = false;
      if (this.closed || this.paused) return;
      this.needsPrimary ||= role !== 'unknown';
      if (role === 'replica') this.leaveReplica();
    });
  }

  private accept(id: string | undefined): void {
    const change = { from: this.serverId, to: id, afterDemotion: this.replicaConnections > 0 };
    this.serverId = id;
    this.replicaConnections = 0;
    this.paused = false;
    if (change.afterDemotion || (change.from && change.to && change.from !== change.to))
      this.observer.moved(change);
    this.observer.accepted();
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
