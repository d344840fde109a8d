import type { ConnectionHealth } from '../../core/connection-health';
import { startTimeout, stopTimer, type Timer } from '../../util/timers';
import { type Client, isIoredis } from '../client';
import type { AssignedClient } from '../client-assignment';
import { Connection } from '../connection';
import { isAuthFailure, isReadOnly, isReplyError } from '../errors';
import { messageHandlersOf, type Topology, type TopologyObserver } from './topology';
import { type ServerChange, PrimaryWatch } from './primary-watch';
import { RejectionReader } from './rejection-reader';
import { RetryTimer } from '../retry';
import { ServerInfo } from './server-info';
import { FailoverWatch } from './failover-watch';
import { ANY_SLOT } from './slots';

/** Subscribers follow a failover this much later than publishers, so that their gap covers the slowest of those. */
const SUBSCRIBER_DELAY_MS = 500;

/** What the publisher and the subscriber of one engine know of each other. */
interface SharedState {
  subscriber?: SingleServerTopology;
  /** Both watch the same sentinels, and one report of their refusal is enough. */
  reportedSentinel?: boolean;
}

/** By the engine's hub. */
const sharedStates = new WeakMap<object, SharedState>();

/** One server, or a Sentinel's primary, through the client's own connection. */
export class SingleServerTopology implements Topology {
  private readonly connection: Connection;
  private readonly retryTimer: RetryTimer;
  private watch: FailoverWatch | undefined;
  private delayedFailover: Timer | undefined;
  private readonly shared: SharedState;
  /** Set for a publisher that finds its server by name. A subscribed connection can't ask for the role. */
  private readonly primary: PrimaryWatch | undefined;
  /** Set for a subscriber that finds its server by name. */
  private readonly serverInfo: ServerInfo | undefined;
  private serverId: string | undefined;
  private readonly rejections = new RejectionReader((reason) => this.health.rejected(reason));
  private readonly detach: (() => void) | undefined;

  constructor(
    { client, supplied }: AssignedClient,
    private readonly heartbeat: number | false,
    private readonly health: ConnectionHealth,
    private readonly observer: TopologyObserver,
  ) {
    this.retryTimer = new RetryTimer(() => observer.changed());
    this.connection = new Connection(client, heartbeat, {
      ...messageHandlersOf(observer),
      // A command that the application sent through getPublisher() may be one that blocks.
      needed: () => observer.active || (!supplied && !client.commandQueue?.length),
      up: () => {
        this.watch ??= FailoverWatch.of(
          client,
          heartbeat,
          (host, port) => this.followFailover(host, port),
          (error) => this.reportSentinel(error),
        );
        this.serverInfo?.id((id) => (this.serverId = id));
        if (this.primary) this.primary.connected();
        else this.accept();
      },
      down: (connection) => {
        this.serverId = undefined;
        observer.lost?.(connection);
        health.set(false);
      },
      ended: () => {
        this.stopWatching();
        observer.changed();
      },
      error: (error) => {
        health.error(error);
        if (isAuthFailure(error)) observer.authFailed(error);
      },
    });
    if (isIoredis(client)) this.detach = this.rejections.watch(client);
    this.shared = sharedStates.get(health.hub) ?? {};
    sharedStates.set(health.hub, this.shared);
    if (!isIoredis(client) || (client.options as { sentinels?: unknown } | undefined)?.sentinels) return;
    if (observer.message) {
      this.serverInfo = new ServerInfo(this.connection);
      this.shared.subscriber = this;
    } else {
      this.primary = this.watchPrimary(supplied);
    }
  }

  get ended(): boolean {
    return this.connection.ended;
  }

  slotOf(): number {
    return ANY_SLOT;
  }

  connectionFor(): Connection | undefined {
    if (this.connection.up) return this.primary?.paused ? undefined : this.connection;
    this.connection.wake();
    return undefined;
  }

  connectionAt(): Connection | undefined {
    return this.connectionFor();
  }

  retry(error?: Error): void {
    this.retryTimer.schedule();
    if (!error || !isReplyError(error)) return;
    this.health.error(error);
    if (!isReadOnly(error)) return;
    if (this.primary) this.primary.readOnly();
    // A new connection asks the sentinels for the primary.
    else if (this.watch && this.connection.up) this.connection.client.stream?.destroy();
  }

  close(): void {
    this.retryTimer.stop();
    this.stopWatching();
    this.primary?.close();
    this.detach?.();
    this.rejections.close();
    this.connection.close();
  }

  private accept(): void {
    this.health.set(true);
    this.observer.changed();
  }

  private watchPrimary(supplied: boolean): PrimaryWatch {
    const { connection, observer, health, shared } = this;
    return new PrimaryWatch(connection, this.heartbeat, {
      shouldCheck: () => {
        const { subscriber } = shared;
        const subscribed = subscriber?.observer.active === true;
        if (subscribed && sameAddress(connection.client, subscriber.connection.client)) connection.wake();
        // An idle publisher is checked too, or its next messages would go to a server that was demoted long ago.
        const matters = !supplied || subscribed || health.hub.outbox.published > 0;
        // A command that the application sent may be one that blocks, and the question would wait behind it.
        return observer.active || (matters && !connection.client.commandQueue?.length);
      },
      accepted: () => this.accept(),
      demoted: (error) => {
        const first = health.connected;
        health.error(error);
        health.set(false);
        if (
          first &&
          shared.subscriber &&
          sameAddress(connection.client, shared.subscriber.connection.client)
        ) {
          shared.subscriber.reportLateGap();
        }
      },
      moved: (move) => shared.subscriber?.followPublisher(move, connection.client),
    });
  }

  /** Moves a subscriber that is still on the server which its publisher has left. */
  followPublisher({ from, to, afterDemotion }: ServerChange, publisher: Client): void {
    const id = this.serverId;
    const sharedFailover = afterDemotion && sameAddress(publisher, this.connection.client);
    const leftBehind = id && to ? id !== to && (id === from || sharedFailover) : sharedFailover;
    if (leftBehind && this.connection.up) this.connection.client.stream?.destroy();
    // A cut may have moved both connections at once, while other servers still publish to the old primary.
    if (leftBehind || sameAddress(publisher, this.connection.client)) this.reportLateGap();
  }

  /** Other servers may publish to the demoted primary until their next heartbeat, so a gap must come after that. */
  private reportLateGap(): void {
    const wait = (this.heartbeat || 0) + Math.min(SUBSCRIBER_DELAY_MS, (this.heartbeat || Infinity) / 2);
    stopTimer(this.delayedFailover);
    this.delayedFailover = startTimeout(() => this.observer.possibleGap?.(), wait);
  }

  private followFailover(host: string, port: number): void {
    const move = (): void => {
      const socket = this.connection.client.stream;
      if (socket?.remotePort === port && socket.remoteAddress === host) this.observer.possibleGap?.();
      else socket?.destroy();
    };
    if (!this.observer.possibleGap) return move();
    stopTimer(this.delayedFailover);
    this.delayedFailover = startTimeout(move, SUBSCRIBER_DELAY_MS);
  }

  private reportSentinel(error: Error): void {
    if (this.shared.reportedSentinel) return;
    this.shared.reportedSentinel = true;
    this.health.hub.reporter.error(error);
  }

  private stopWatching(): void {
    stopTimer(this.delayedFailover);
    this.watch?.close();
    this.watch = undefined;
  }
}

function sameAddress(one: Client, other: Client): boolean {
  const [a, b] = [one, other].map(({ options }) => (options ?? {}) as Record<string, unknown>);
  return ['host', 'port', 'path'].every((key) => a![key] === b![key]);
}
