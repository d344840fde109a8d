import type { Body } from '../core/delivery';
import { Heartbeat, type HeartbeatTarget } from '../util/heartbeat';
import { nextTick } from '../util/timers';
import { Command, IGNORE_REPLY } from './command';
import type { Driver } from './driver';
import { connectionLostError } from './errors';

/** How long closing waits for Redis to answer. */
export const CLOSE_TIMEOUT_MS = 1000;

/** Receives the events of a `Connection`. */
interface ConnectionObserver {
  /** Whether the heartbeat should check the connection even though no command is waiting for a reply. */
  needed(): boolean;
  up(connection: Connection): void;
  /** The connection was up and has been lost. Every unanswered command has just failed. */
  down(connection: Connection): void;
  /** The client won't connect again unless its owner asks. */
  ended(connection: Connection): void;
  error(error: Error): void;
  /** Receives pub/sub messages. Only the observer of a subscribing connection has it. */
  message?: (connection: Connection, channel: string, body: Body, pattern?: string) => void;
  /** Redis has ended the subscription to a sharded channel, because its slot has moved. */
  evicted?: (channel: string) => void;
}

/**
 * One connection to one Redis server, with a heartbeat. It alternates between `down` and `up` until it is `closed`.
 * The client behind the driver does the reconnecting.
 */
export class Connection implements HeartbeatTarget {
  private state: 'down' | 'up' | 'closed' = 'down';
  private readonly heartbeat: Heartbeat | undefined;
  private readonly detachers: (() => void)[];

  constructor(
    readonly driver: Driver,
    heartbeat: number | false,
    private readonly observer: ConnectionObserver,
  ) {
    const { message, evicted } = observer;
    if (heartbeat && driver.hasConnection) this.heartbeat = new Heartbeat(this, heartbeat);
    this.detachers = [
      driver.listen({
        ready: () => this.onReady(),
        close: () => this.onClose(),
        end: () => this.ended && observer.ended(this),
      }),
      driver.attach({
        error: (error) => observer.error(error),
        message: message && ((channel, body, pattern) => message(this, channel, body, pattern)),
        evicted,
      }),
    ];
    // A client that is already connected won't emit `ready` again.
    nextTick(() => this.onReady());
  }

  /** Whether commands can be written now. The client's events come a tick after its status changes. */
  get up(): boolean {
    return this.state === 'up' && this.driver.writable;
  }

  get ended(): boolean {
    return this.state === 'closed' || this.driver.ended;
  }

  get socket(): HeartbeatTarget['socket'] {
    const { socket } = this.driver;
    return socket?.destroyed ? undefined : socket;
  }

  /** Whether a command awaits its answer. */
  get busy(): boolean {
    return this.driver.busy;
  }

  get needed(): boolean {
    return this.busy || this.observer.needed();
  }

  /** Asks the server for any reply. A connection that isn't up yet is already waiting for one, to its handshake. */
  probe(): void {
    if (this.up) this.send([new Command('ping', [], IGNORE_REPLY, undefined)]);
  }

  /** Writes the commands. Call it only while the connection is `up`. */
  send(commands: Command[]): void {
    this.driver.send(commands);
  }

  /** Removes our listeners and fails our unanswered commands. The client itself stays open. */
  close(): void {
    this.state = 'closed';
    this.heartbeat?.stop();
    for (const detach of this.detachers) detach();
    this.driver.reset(new Error('The connection was closed'));
  }

  private onReady(): void {
    if (this.state !== 'down' || !this.driver.writable) return;
    this.state = 'up';
    this.observer.up(this);
  }

  private onClose(): void {
    if (this.state !== 'up') return;
    this.state = 'down';
    this.driver.reset(connectionLostError());
    this.observer.down(this);
  }
}
