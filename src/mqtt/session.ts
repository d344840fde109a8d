import type { Socket } from 'node:net';
import type { IConnackPacket, MqttClient } from 'mqtt';
import { Health } from '../core/health';
import { Heartbeat, type Pulse } from '../core/heartbeat';
import type { Hub } from '../core/hub';
import { listen } from '../core/listen';
import { guarded, noop, within } from '../core/promises';
import { nextTick } from '../core/timers';
import { isDenial } from './errors';

/** How long closing waits for the broker to answer. */
export const GOODBYE_MS = 1000;

/** Who depends on the connection. */
export interface SessionObserver {
  /** `resumed` says that the broker still holds the subscriptions of the last connection. */
  up(resumed: boolean): void;
  down(): void;
  /** The session is now `denied` or `ended`, so work that waits should be refused. */
  stuck(): void;
}

/** The one connection that fills both roles: down ⇄ up, and at last closed. The client does the reconnecting. */
export class Session implements Pulse {
  readonly needed = true;
  readonly observers: SessionObserver[] = [];
  /** Why the broker turned down the last attempt to connect, if that was for its credentials. */
  denied: Error | undefined;
  private state: 'down' | 'up' | 'closed' = 'down';
  private readonly health: [publisher: Health, subscriber: Health];
  private readonly heartbeat: Heartbeat | undefined;
  private readonly detach: () => void;
  private watched: { stream: unknown; socket: Pulse['socket'] } | undefined;
  private packets = 0;

  constructor(
    readonly client: MqttClient,
    private readonly hub: Hub,
    private readonly listener: ((error: Error) => unknown) | undefined,
  ) {
    const listened = listener != null;
    this.health = [new Health(hub, 'publisher', listened), new Health(hub, 'subscriber', listened)];
    if (hub.limits.heartbeat) this.heartbeat = new Heartbeat(this, hub.limits.heartbeat);
    this.detach = listen(client, {
      connect: (packet: IConnackPacket) => {
        this.onConnect(packet.sessionPresent);
        this.tell(packet);
      },
      close: () => this.onClose(),
      end: () => this.observers.forEach((observer) => observer.stuck()),
      error: (error: Error) => this.onError(error),
      packetreceive: () => this.packets++,
    });
    if (client.connected) nextTick(() => this.onConnect(false));
  }

  /** Whether packets can be written now. At any other time the client would queue them without a bound. */
  get up(): boolean {
    const { client } = this;
    return this.state === 'up' && client.connected && !client.disconnecting && !client.stream.destroyed;
  }

  /** Whether its owner has ended the client. */
  get ended(): boolean {
    return this.client.disconnecting || this.client.disconnected === true;
  }

  get socket(): Pulse['socket'] {
    const stream = this.client.stream as Socket | undefined;
    if (!stream || stream.destroyed) return undefined;
    if (this.watched?.stream !== stream) this.watched = { stream, socket: this.watch(stream) };
    return this.watched.socket;
  }

  probe(): void {
    if (this.up) this.client.sendPing();
  }

  /** Takes everything of ours off the client, and ends it unless it is kept. */
  async close(keep: boolean): Promise<void> {
    const { client, up } = this;
    this.state = 'closed';
    this.heartbeat?.stop();
    this.detach();
    if (keep) return;
    // Its last gasps would be thrown.
    client.on('error', noop);
    await within(GOODBYE_MS, client.endAsync(!up));
    client.stream?.destroy();
  }

  private watch(stream: Socket): Pulse['socket'] {
    // A WebSocket's stream doesn't count its bytes.
    const progress = (): number => stream.bytesRead ?? this.packets;
    return {
      get bytesRead() {
        return progress();
      },
      destroy: (error) => {
        stream.destroy();
        this.health[0].error(error);
      },
    };
  }

  private onConnect(resumed: boolean): void {
    if (this.state !== 'down' || !this.client.connected) return;
    this.state = 'up';
    this.denied = undefined;
    // A tick's packets already go out in one write, so Nagle's algorithm would only delay them.
    (this.client.stream as Partial<Socket>).setNoDelay?.(true);
    for (const observer of this.observers) observer.up(resumed);
    for (const health of this.health) health.set(true);
  }

  private onClose(): void {
    if (this.state !== 'up') return;
    this.state = 'down';
    for (const observer of this.observers) observer.down();
    for (const health of this.health) health.set(false);
  }

  private onError(error: Error): void {
    this.health[0].error(error);
    this.tell(error);
    if (this.state !== 'down' || !isDenial(error)) return;
    this.denied = error;
    for (const observer of this.observers) observer.stuck();
  }

  private tell(news: Error | IConnackPacket): void {
    guarded(
      () => this.listener?.(news as Error),
      (thrown) => this.hub.reporter.error(thrown),
    );
  }
}
