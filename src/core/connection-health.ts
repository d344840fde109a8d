import type { Role } from './events';
import type { Hub } from './hub';

const REMEMBERED_ERRORS = 32;

/** The part of `ConnectionHealth` that a pool reports to. */
export type HealthReports = Pick<ConnectionHealth, 'connected' | 'set' | 'error' | 'rejected'>;

/** Turns the state and errors of the publishing or the subscribing connection into events for the application. */
export class ConnectionHealth {
  connected = false;
  /** The errors that have been reported in this outage. Each comes again at every retry, and is reported once. */
  private readonly reported = new Set<string>();

  /** Why the server closes new connections, where it has said so. */
  private rejection: Error | undefined;

  constructor(
    readonly hub: Hub,
    private readonly role: Role,
    /** Whether a `connectionListener` hears the client's errors too. */
    private readonly listened: boolean,
  ) {}

  /** Records whether the connection is up, and reports a change as `connected` or `disconnected`. */
  set(connected: boolean): void {
    if (connected === this.connected) return;
    this.connected = connected;
    if (connected) this.reported.clear();
    this.rejection = undefined;
    if (connected && this.role === 'publisher') this.hub.publishes.lastError = undefined;
    if (!this.hub.closed)
      this.hub.reporter.emit({ type: connected ? 'connected' : 'disconnected', role: this.role });
  }

  /** Reports why the server closes new connections. That reason then stands in for the broken pipes that it causes. */
  rejected(reason: Error): void {
    this.error(reason);
    this.rejection = reason;
  }

  /** Reports a connection error once in each outage. The publisher's is also kept as the `cause` of failed publishes. */
  error(error: Error): void {
    const { code } = error as { code?: string };
    if (code === 'ECONNREFUSED') this.rejection = undefined;
    if (this.rejection && !this.connected && isClosure(error)) error = this.rejection;
    if (this.role === 'publisher') this.hub.publishes.lastError = error;
    if (this.reported.has(error.message)) return;
    if (this.reported.size === REMEMBERED_ERRORS) this.reported.clear();
    this.reported.add(error.message);
    this.hub.reporter.emit({ type: 'error', error }, { log: !this.listened });
  }
}

/** Whether the error says only that the connection was closed. */
function isClosure(error: Error): boolean {
  return /EPIPE|ECONNRESET|Connection is closed|Failed to refresh slots cache/.test(error.message);
}
