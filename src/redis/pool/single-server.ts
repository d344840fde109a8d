import type { HealthReports } from '../../core/connection-health';
import type { Hub } from '../../core/hub';
import { now, startTimeout, stopTimer, type Timer } from '../../util/timers';
import { Connection } from '../connection';
import type { Driver } from '../driver';
import { isAuthFailure, isReadOnlyError, isReplyError } from '../errors';
import { RetryTimer } from '../retry';
import type { HostAndPort } from './address';
import { FailoverWatch } from './failover-watch';
import { PrimaryWatch, type ServerChange } from './primary-watch';
import { RejectionReader } from './rejection-reader';
import { ServerInfo } from './server-info';
import { ANY_SLOT } from './slots';
import { messageHandlersOf, type ConnectionPool, type PoolObserver } from './pool';

/**
 * Subscribers follow a failover this much later than publishers, so that the gap which they report covers the slowest
 * publisher.
 */
const SUBSCRIBER_DELAY_MS = 500;

/** A READONLY reply from a server that hides its role replaces the connection at most this often. */
export const READONLY_PAUSE_MS = 1000;

/** What the pools of one engine know of it, and of each other. */
interface EngineState {
  readonly hub: Hub;
  subscriber?: SingleServerPool;
  /** Both roles watch the same sentinels, and a sentinel's refusal should be reported only once. */
  reportedSentinel?: boolean;
}

/** How a pool treats its connections. */
export interface RedisPoolSettings {
  readonly heartbeat: number | false;
  /** Whether only the masters of a Cluster will do, as for sharded channels and keys. */
  readonly sharded: boolean;
  /** Whether the application sends its own commands on the connection too. */
  readonly supplied: boolean;
  /** A cache has none. Its scripts check the server's role, and a proxy may allow no other way to ask. */
  readonly engine?: EngineState;
}

/** Reaches one server, or the primary that sentinels name, through the client's own connection. */
export class SingleServerPool implements ConnectionPool {
  private readonly connection: Connection;
  private readonly retryTimer: RetryTimer;
  private watch: FailoverWatch | undefined;
  private delayedFailover: Timer | undefined;
  /** The primary that a sentinel named while the connection was being made, perhaps to the one before it. */
  private announced: HostAndPort | undefined;
  private lastReadOnly = -Infinity;
  /** Only a publisher without sentinels has this, because a subscribed connection can't ask for the server's role. */
  private readonly primary: PrimaryWatch | undefined;
  /** Only a subscriber without sentinels has this. It asks for the server's id before it subscribes. */
  private readonly serverInfo: ServerInfo | undefined;
  private serverId: string | undefined;
  private readonly rejections = new RejectionReader((reason) => this.health.rejected(reason));
  private readonly detach: (() => void) | undefined;

  constructor(
    driver: Driver,
    private readonly settings: RedisPoolSettings & { readonly usesSentinels: boolean },
    private readonly health: HealthReports,
    private readonly observer: PoolObserver,
  ) {
    const { heartbeat, supplied, engine } = settings;
    this.retryTimer = new RetryTimer(() => observer.changed());
    // A cache can do without Redis, so it leaves it to the application to give up on the application's connection.
    this.connection = new Connection(driver, supplied && !engine ? false : heartbeat, {
      ...messageHandlersOf(observer),
      // A command that the application sent through getPublisher() may be one that blocks.
      needed: () => observer.active || (!supplied && !driver.hasPendingCommands),
      up: () => {
        const { sentinels } = driver;
        this.watch ??=
          sentinels &&
          new FailoverWatch(
            sentinels,
            heartbeat,
            (primary) => this.followFailover(primary),
            (error) => this.reportSentinel(error),
          );
        const { announced } = this;
        this.announced = undefined;
        if (announced && !this.isAt(announced)) return void driver.socket?.destroy();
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
        this.rejections.readSentinels(driver, error);
        if (isAuthFailure(error)) observer.authFailed(error);
      },
    });
    if (driver.hasConnection) this.detach = this.rejections.watch(driver);
    if (!engine || !driver.hasConnection || settings.usesSentinels) return;
    if (observer.message) {
      this.serverInfo = new ServerInfo(this.connection);
      engine.subscriber = this;
    } else {
      this.primary = this.watchPrimary(engine);
    }
  }

  get ended(): boolean {
    return this.connection.ended;
  }

  slotOf(): number {
    return ANY_SLOT;
  }

  connectionFor(): Connection | undefined {
    if (this.connection.up) return this.primary?.maySend() === false ? undefined : this.connection;
    this.connection.driver.connectIfLazy();
    return undefined;
  }

  connectionAt(): Connection | undefined {
    return this.connectionFor();
  }

  retry(error?: Error): void {
    this.retryTimer.schedule();
    if (!error || !isReplyError(error)) return;
    this.health.error(error);
    if (!isReadOnlyError(error) || !this.connection.up) return;
    if (this.primary) this.primary.readOnly((reason) => this.reconnect(reason));
    else this.reconnect();
  }

  close(): void {
    this.retryTimer.stop();
    this.stopWatching();
    this.primary?.close();
    this.detach?.();
    this.rejections.close();
    this.connection.close();
  }

  /** A new connection resolves the server's name again, or asks the sentinels for the primary. */
  private reconnect(reason?: Error): boolean {
    if (now() - this.lastReadOnly < READONLY_PAUSE_MS) return false;
    this.lastReadOnly = now();
    this.connection.driver.socket?.destroy(reason);
    return true;
  }

  private accept(): void {
    this.health.set(true);
    this.observer.changed();
  }

  private watchPrimary(engine: EngineState): PrimaryWatch {
    const { connection, observer, health } = this;
    const { heartbeat, supplied } = this.settings;
    return new PrimaryWatch(connection, heartbeat, {
      shouldCheck: () => {
        const { subscriber } = engine;
        const subscribed = subscriber?.observer.active === true;
        if (subscribed && sameAddress(connection.driver, subscriber.connection.driver))
          connection.driver.connectIfLazy();
        // An idle publisher is checked too, or its next messages would go to a server that was demoted long ago.
        const matters = !supplied || subscribed || engine.hub.publishes.published > 0;
        // A command that the application sent may be one that blocks, and the question would wait behind it.
        return observer.active || (matters && !connection.driver.hasPendingCommands);
      },
      accepted: () => this.accept(),
      demoted: (error) => {
        const first = health.connected;
        health.error(error);
        health.set(false);
        if (
          first &&
          engine.subscriber &&
          sameAddress(connection.driver, engine.subscriber.connection.driver)
        ) {
          engine.subscriber.reportLateGap();
        }
      },
      moved: (move) => engine.subscriber?.followPublisher(move, connection.driver),
    });
  }

  /** Moves a subscriber that is still on the server which its publisher has left. */
  followPublisher({ from, to, afterDemotion }: ServerChange, publisher: Driver): void {
    const id = this.serverId;
    const sharedFailover = afterDemotion && sameAddress(publisher, this.connection.driver);
    const leftBehind = id && to ? id !== to && (id === from || sharedFailover) : sharedFailover;
    if (leftBehind && this.connection.up) this.connection.driver.socket?.destroy();
    // A cut may have moved both connections at once, while other servers still publish to the old primary.
    if (leftBehind || sameAddress(publisher, this.connection.driver)) this.reportLateGap();
  }

  /**
   * Reports a gap after a delay, because other servers may publish to the demoted primary until their next heartbeat.
   */
  private reportLateGap(): void {
    const { heartbeat } = this.settings;
    const wait = (heartbeat || 0) + Math.min(SUBSCRIBER_DELAY_MS, (heartbeat || Infinity) / 2);
    stopTimer(this.delayedFailover);
    this.delayedFailover = startTimeout(() => this.observer.possibleGap?.(), wait);
  }

  private followFailover(primary: HostAndPort): void {
    const move = (): void => {
      if (!this.connection.up) this.announced = primary;
      if (this.isAt(primary)) this.observer.possibleGap?.();
      else this.connection.driver.socket?.destroy();
    };
    if (!this.observer.possibleGap) return move();
    stopTimer(this.delayedFailover);
    this.delayedFailover = startTimeout(move, SUBSCRIBER_DELAY_MS);
  }

  private isAt({ host, port }: HostAndPort): boolean {
    const { socket } = this.connection.driver;
    return socket?.remotePort === port && socket.remoteAddress === host;
  }

  private reportSentinel(error: Error): void {
    const { engine } = this.settings;
    if (!engine || engine.reportedSentinel) return;
    engine.reportedSentinel = true;
    engine.hub.reporter.error(error);
  }

  private stopWatching(): void {
    stopTimer(this.delayedFailover);
    this.watch?.close();
    this.watch = this.announced = undefined;
  }
}

function sameAddress({ address: a }: Driver, { address: b }: Driver): boolean {
  return a.host === b.host && a.port === b.port && a.path === b.path;
}
