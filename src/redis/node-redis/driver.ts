import { nextTick, startTimeout, stopTimer, type Timer } from '../../util/timers';
import type { Command } from '../command';
import type { Driver, DriverEvents, DriverHandlers, SentinelGroup, ServerAddress } from '../driver';
import { connectionLostError, sanitize } from '../errors';
import { backoff } from '../retry';
import type { Lifetime } from './lifetime';
import { Link, type Target } from './link';

/** Says where a driver connects to, and when it tries again. */
export interface Dialer {
  readonly database: number;
  /** The server's address, where it is always the same. */
  readonly address?: ServerAddress;
  /** It can be read once a server has been located. */
  readonly sentinels?: SentinelGroup;
  /** Returns the server for the next attempt. */
  locate(): Target | Promise<Target>;
  /** Rejects if a new connection has reached the wrong server. */
  verify?(link: Link): Promise<void>;
  /** Returns the delay after this many earlier retries, or `undefined` to give up. */
  retryDelay(retries: number, cause: Error): number | undefined;
}

/** Opens a connection that won't reconnect. */
export function connectOnce(target: Target): Driver {
  const database = Number(target.options.database ?? 0);
  return new NodeRedisDriver({ database, locate: () => target, retryDelay: () => undefined });
}

/** Keeps one connection open by making a new `Link` whenever the last one has ended. */
export class NodeRedisDriver implements Driver {
  readonly hasConnection = true;
  private state: 'lazy' | 'connecting' | 'ready' | 'ended' = 'lazy';
  private link: Link | undefined;
  private handlers: DriverHandlers | undefined;
  private readonly listeners = new Set<DriverEvents & { error?(error: Error): void }>();
  private retries = 0;
  private retryTimer: Timer | undefined;
  /** Grows with each attempt and when the driver ends, so that the late result of an earlier attempt is ignored. */
  private attempt = 0;
  private readonly stopObserving: (() => void) | undefined;

  /** With a `lifetime`, the driver waits until it is needed or the supplied client opens, and ends with that client. */
  constructor(
    private readonly dialer: Dialer,
    private readonly lifetime?: Lifetime,
  ) {
    this.stopObserving = lifetime?.observe(() => this.follow());
    this.follow();
  }

  get writable(): boolean {
    return this.state === 'ready' && this.link!.ready;
  }

  get ended(): boolean {
    return this.state === 'ended';
  }

  get busy(): boolean {
    return this.link?.commands.busy ?? false;
  }

  get hasPendingCommands(): boolean {
    return this.busy;
  }

  get socket(): Link | undefined {
    return this.link;
  }

  get address(): ServerAddress {
    return this.dialer.address ?? this.link?.address ?? {};
  }

  get database(): number {
    return this.dialer.database;
  }

  get sentinels(): SentinelGroup | undefined {
    return this.dialer.sentinels;
  }

  listen(events: DriverEvents & { error?(error: Error): void }): () => void {
    this.listeners.add(events);
    return () => void this.listeners.delete(events);
  }

  attach(handlers: DriverHandlers): () => void {
    this.handlers = handlers;
    return () => (this.handlers = undefined);
  }

  connectIfLazy(): void {
    if (this.state === 'lazy') this.start();
  }

  send(commands: Command[]): void {
    this.link!.commands.send(commands);
  }

  reset(error: Error): void {
    this.link?.commands.abandon(error);
  }

  // A link never reconnects, so it restores no subscription, and its record of them needs no repair.
  preventAutoResubscribe(): void {}
  syncShardedSubscriptions(): void {}

  disconnect(): void {
    this.stopObserving?.();
    this.end();
  }

  private follow(): void {
    const state = this.lifetime?.state ?? 'open';
    if (state === 'closed') this.end();
    else if (state === 'open' && (this.state === 'lazy' || this.state === 'ended')) this.start();
  }

  private start(): void {
    this.state = 'connecting';
    this.retries = 0;
    const attempt = ++this.attempt;
    // An earlier link reports its end in the next tick, and this comes behind that.
    nextTick(() => attempt === this.attempt && void this.connect());
  }

  private async connect(): Promise<void> {
    const attempt = ++this.attempt;
    try {
      const target = await this.dialer.locate();
      if (attempt === this.attempt) this.open(target, attempt);
    } catch (thrown) {
      const error = sanitize(thrown);
      if (attempt === this.attempt) this.report(error);
      // The application may have closed the engine in response to the report.
      if (attempt === this.attempt) this.retry(error);
    }
  }

  private open(target: Target, attempt: number): void {
    const ready = (): void => {
      if (link.destroyed) return;
      this.state = 'ready';
      this.retries = 0;
      this.emit('ready');
    };
    const verify = (): void =>
      this.dialer.verify
        ? void this.dialer.verify(link).then(ready, (error: Error) => link.destroy(error))
        : ready();
    const closed = (error: Error | undefined): void => {
      if (attempt === this.attempt) this.state = 'connecting';
      if (error && attempt === this.attempt) this.report(error);
      this.emit('close');
      link.commands.abandon(connectionLostError());
      if (attempt === this.attempt) this.retry(error);
    };
    const link: Link = (this.link = new Link(
      target,
      { connect: () => this.emit('connect'), ready: verify, closed },
      this.handlers?.message && {
        message: (channel, body, pattern) => this.handlers?.message?.(channel, body, pattern),
        evicted: (channel) => this.handlers?.evicted?.(channel),
      },
    ));
  }

  private retry(cause: Error | undefined): void {
    let delay = this.dialer.retryDelay(this.retries++, cause ?? new Error('Socket closed unexpectedly'));
    // While its own client works, the application sees no reason to connect again, so nothing would restart this.
    if (this.lifetime?.isClientReady) delay ??= backoff(this.retries);
    if (delay === undefined) this.end();
    else this.retryTimer = startTimeout(() => void this.connect(), delay);
  }

  private end(): void {
    if (this.state === 'ended') return;
    this.state = 'ended';
    this.attempt++;
    stopTimer(this.retryTimer);
    this.link?.destroy();
    nextTick(() => this.emit('end'));
  }

  private report(error: Error): void {
    for (const listener of this.listeners) listener.error?.(error);
    this.handlers?.error(error);
  }

  private emit(event: keyof DriverEvents): void {
    for (const listener of this.listeners) listener[event]?.();
  }
}
