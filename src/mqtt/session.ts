import type { Socket } from 'node:net';
import type { IConnackPacket, Packet } from 'mqtt';
import { ConnectionHealth } from '../core/connection-health';
import type { Hub } from '../core/hub';
import { inNewEmptyContext, withoutContext } from '../util/async-context';
import { Heartbeat, type HeartbeatTarget } from '../util/heartbeat';
import type { Handlers } from '../util/listen';
import { callSafely, deferred, type Deferred } from '../util/promises';
import { afterTurn, nextTick, startTimeout, stopTimer, type Timer } from '../util/timers';
import type { MqttClientAdapter } from './client-adapter';
import { isCredentialsError } from './errors';
import type { SendLock } from './send-lock';

/** For a client that can't ping, a connection that lasts this long is taken to be working. */
const STABLE_CONNECTION_MS = 100;

/** An object that is told when the connection's state changes. */
export interface SessionObserver {
  /** `resumed` says that the broker still holds the subscriptions of the last connection. */
  onConnected(resumed: boolean): void;
  onDisconnected(): void;
  /** The broker has rejected the credentials or the client has ended, so waiting work should be refused. */
  onUnavailable(): void;
  /** Asks it to send what is waiting, at the end of the tick. */
  schedule(): void;
}

/**
 * Tracks the state of the one connection that both publishes and subscribes. It moves between `down` and `up` until
 * it is `closed`. The client does the reconnecting, and this class only follows its events.
 */
export class MqttSession implements HeartbeatTarget {
  readonly needed = true;
  readonly observers: SessionObserver[] = [];
  readonly sendLock: SendLock;
  /** The functions that remove the engine's listeners from the client, which may outlive it. */
  readonly detachers: Array<() => void> = [];
  /** The error of the last attempt to connect, if the broker rejected its credentials. */
  credentialsError: Error | undefined;
  /** The client's latest error since it last connected. */
  lastError: Error | undefined;
  /** Whether it was our heartbeat that ended the latest connection, and not the broker. */
  closedByHeartbeat = false;
  private state: 'down' | 'up' | 'closed' = 'down';
  /** What the client's events have said since it last connected, for a client that has no fields to say it. */
  private outage = { closed: false, retrying: false, ended: false };
  private readonly health: [publisher: ConnectionHealth, subscriber: ConnectionHealth];
  private readonly heartbeat: Heartbeat | undefined;
  private monitored: { stream: unknown; socket: HeartbeatTarget['socket'] } | undefined;
  private packets = 0;
  private onPong: (() => void) | undefined;
  private nextAnswer: Deferred<void> | undefined;
  private stableTimer: Timer | undefined;

  constructor(
    readonly client: MqttClientAdapter,
    private readonly hub: Hub,
    private readonly listener: ((error: Error) => unknown) | undefined,
  ) {
    const { api } = client;
    const listened = listener != null;
    this.sendLock = client.sendLock;
    this.health = [
      new ConnectionHealth(hub, 'publisher', listened),
      new ConnectionHealth(hub, 'subscriber', listened),
    ];
    if (hub.limits.heartbeat && api.sendPing) this.heartbeat = new Heartbeat(this, hub.limits.heartbeat);
    this.detachers.push(this.sendLock.onRelease(() => this.observers.forEach((each) => each.schedule())));
    this.listen({
      connect: (packet: IConnackPacket | undefined) => {
        this.onConnect(packet?.sessionPresent === true);
        this.callListener(packet);
      },
      offline: () => (this.outage.retrying = true),
      reconnect: () => {
        this.outage = { closed: false, retrying: true, ended: false };
        this.closedByHeartbeat = false;
      },
      close: () => this.onClose(),
      end: () => {
        this.outage.ended = true;
        this.checkEnded();
      },
      error: (error: Error) => this.onError(error),
      packetreceive: (packet: Packet) => this.onPacket(packet),
    });
    // A client that doesn't say whether it is connected may never emit `connect`.
    if (api.connected !== false) nextTick(() => this.outage.closed || this.onConnect(false));
  }

  /** Whether packets can be written now. At any other time the client would queue them without a bound. */
  get up(): boolean {
    const { api, internals } = this.client;
    return (
      this.state === 'up' && api.connected !== false && !api.disconnecting && !internals.socket?.destroyed
    );
  }

  /** Whether the client won't connect again unless its owner asks: it was ended, or it has given up. */
  get ended(): boolean {
    const { api, internals, sawPackets } = this.client;
    if (api.disconnecting || api.disconnected === true) return true;
    if (this.state === 'up' && internals.recognised) return false;
    const { socket } = internals;
    const { closed, retrying, ended } = this.outage;
    if (!socket && ended) return true;
    if (!(socket ? socket.destroyed : closed)) return false;
    if (api.options?.reconnectPeriod === 0) return true;
    if (internals.recognised) return internals.stoppedByRefusal && !api.options?.reconnectOnConnackError;
    // `mqtt` emits `offline` before `close` if it is going to try again.
    return sawPackets && closed && !retrying;
  }

  get socket(): HeartbeatTarget['socket'] {
    const stream = this.client.internals.socket;
    if (!stream || stream.destroyed) return undefined;
    if (this.monitored?.stream !== stream)
      this.monitored = { stream, socket: this.toHeartbeatSocket(stream) };
    return this.monitored.socket;
  }

  /** Listens to the client until the session closes. */
  listen(handlers: Handlers): void {
    this.detachers.push(this.client.listen(handlers));
  }

  probe(): void {
    if (this.up) this.client.api.sendPing?.();
  }

  /** Resolves when the broker next accepts a connection or answers a ping, if the client can ping. */
  async ping(): Promise<void> {
    if (this.up && !(this.client.api.sendPing && this.client.sawPackets)) return;
    const { promise } = (this.nextAnswer ??= deferred());
    this.probe();
    return promise;
  }

  /** Calls back once the broker has shown that it answers on this connection. A later call replaces this one. */
  whenAnswering(callback: () => void): void {
    this.stopWaiting();
    const answering = (): unknown => this.up && callback();
    if (this.client.api.sendPing && this.client.sawPackets) this.onPong = answering;
    else this.stableTimer = startTimeout(answering, STABLE_CONNECTION_MS);
    this.probe();
  }

  /** Removes our listeners and timers, and ends the client unless `keep` is set. */
  async close(keep: boolean): Promise<void> {
    const { client, up } = this;
    this.state = 'closed';
    this.heartbeat?.stop();
    this.stopWaiting();
    for (const detach of this.detachers) detach();
    if (!keep) await withoutContext(() => client.end(!up));
  }

  private toHeartbeatSocket(stream: Socket): HeartbeatTarget['socket'] {
    // A WebSocket's stream doesn't count its bytes.
    const progress = (): number => stream.bytesRead ?? this.packets;
    return {
      get bytesRead() {
        return progress();
      },
      destroy: (error) => {
        this.closedByHeartbeat = true;
        stream.destroy();
        this.health[0].error(error);
      },
    };
  }

  private onPacket(packet: Packet): void {
    this.packets++;
    this.client.sawPackets = true;
    if (packet.cmd !== 'pingresp') return;
    const { onPong } = this;
    this.onPong = undefined;
    this.onAnswer();
    onPong?.();
  }

  private onAnswer(): void {
    this.nextAnswer?.resolve();
    this.nextAnswer = undefined;
  }

  private stopWaiting(): void {
    this.onPong = undefined;
    stopTimer(this.stableTimer);
  }

  private onConnect(resumed: boolean): void {
    const { api, internals } = this.client;
    if (this.state !== 'down' || api.connected === false) return;
    this.state = 'up';
    this.onAnswer();
    this.credentialsError = this.lastError = undefined;
    this.closedByHeartbeat = false;
    this.outage = { closed: false, retrying: false, ended: false };
    // A tick's packets already go out in one write, so Nagle's algorithm would only delay them.
    internals.socket?.setNoDelay?.(true);
    for (const observer of this.observers) observer.onConnected(resumed);
    for (const health of this.health) health.set(true);
  }

  private onClose(): void {
    this.outage.closed = true;
    this.stopWaiting();
    this.checkEnded();
    if (this.state !== 'up') return;
    this.state = 'down';
    for (const observer of this.observers) observer.onDisconnected();
    for (const health of this.health) health.set(false);
  }

  /**
   * Tells the observers if the client has ended. It waits a turn first, since the application may respond to the same
   * event by calling `reconnect()`.
   */
  private checkEnded(): void {
    afterTurn(() => {
      if (this.state === 'closed' || !this.ended) return;
      for (const observer of this.observers) observer.onUnavailable();
    });
  }

  private onError(error: Error): void {
    this.lastError = error;
    this.health[0].error(error);
    this.callListener(error);
    if (this.state !== 'down' || !isCredentialsError(error)) return;
    this.credentialsError = error;
    for (const observer of this.observers) observer.onUnavailable();
  }

  private callListener(event: Error | IConnackPacket | undefined): void {
    const { listener } = this;
    if (!listener) return;
    callSafely(
      () => inNewEmptyContext(() => listener(event as Error)),
      (thrown) => this.hub.reporter.error(thrown),
    );
  }
}
