import type { Body } from '../core/delivery';
import type { Hub } from '../core/hub';
import { RESERVED_PREFIX } from '../core/reserved-names';
import type { Route } from '../core/route';
import type { Feed } from '../durable/feed';
import { PubSubError } from '../errors';
import { escapeGlob } from '../util/glob';
import { noop, within } from '../util/promises';
import { quote } from '../util/quote';
import { WorkQueue } from '../util/work-queue';
import type { ReplyHandler } from './command';
import { CLOSE_TIMEOUT_MS, type Connection } from './connection';
import {
  clientEndedError,
  isOutOfStorage,
  isPermanentRefusal,
  isReplyError,
  subscribeRefused,
} from './errors';
import { MarkerReader } from './history/markers';
import { PoisonDetector } from './poison-detector';
import { Channel, SubscriptionBatch } from './subscription-batch';
import { ANY_SLOT } from './pool/slots';
import type { ChannelNaming, ConnectionPool, PoolFactory, PoolObserver } from './pool/pool';

/**
 * The most channels that are reconciled at once. This also paces the work that their replies cause, such as reading
 * each durable topic's head.
 */
const CHANNELS_PER_TURN = 2000;

/**
 * Keeps the server's subscriptions in line with the ones that the engine wants. Whatever changes either side, such as
 * a new listener, a reconnect or a moved slot, marks channels as dirty, and `reconcile` sends the commands.
 */
export class Subscriber implements PoolObserver, ReplyHandler<Channel[]> {
  private readonly pool: ConnectionPool;
  private readonly channels = new Map<string, Channel>();
  private readonly patterns = new Map<string, Channel>();
  /** The channels to reconcile next. */
  private readonly dirty = new WorkQueue<Channel>(CHANNELS_PER_TURN, (channels) => this.reconcile(channels));
  /** The channels that can't make progress now. They are reconciled when the pool changes. */
  private readonly blocked = new Set<Channel>();
  private onEmpty = noop;

  constructor(
    private readonly hub: Hub,
    createPool: PoolFactory,
    private readonly naming: ChannelNaming,
  ) {
    this.pool = createPool(this);
  }

  get active(): boolean {
    return this.channels.size + this.patterns.size > 0;
  }

  /**
   * Subscribes to a route's channel. For a durable topic, `markers` names the second channel, which carries
   * positions.
   */
  subscribe(route: Route, markers?: string): void {
    const channel = this.addChannel(this.nameOf(route), route);
    if (markers === undefined) return;
    const other = this.addChannel(markers, route);
    const reader = new MarkerReader(route.feed as Feed);
    channel.pair = { other, reader, carriesMarkers: false };
    other.pair = { other: channel, reader, carriesMarkers: true };
  }

  unsubscribe(route: Route): void {
    const channel = (route.isPattern ? this.patterns : this.channels).get(this.nameOf(route))!;
    if (channel.pair) this.releaseChannel(channel.pair.other);
    this.releaseChannel(channel);
  }

  message(connection: Connection, name: string, body: Body, pattern?: string): void {
    const channel = pattern === undefined ? this.channels.get(name) : this.patterns.get(pattern);
    if (
      channel?.route === undefined ||
      channel.connection !== connection ||
      channel.state === 'unsubscribing'
    )
      return;
    const { route, pair } = channel;
    if (pattern !== undefined) {
      if (!name.includes(RESERVED_PREFIX))
        this.hub.receive(route, name.slice(this.naming.prefix.length), body);
    } else if (pair === undefined) {
      this.hub.receive(route, route.topic, body);
    } else if (channel.isFullySubscribed) {
      if (pair.carriesMarkers) pair.reader.marker(body);
      else if (!pair.reader.body(body)) this.hub.receive(route, route.topic, body);
    }
  }

  changed(): void {
    for (const channel of this.blocked) this.markDirty(channel);
  }

  lost(connection: Connection): void {
    for (const channel of this.allChannels())
      if (channel.connection === connection) this.resubscribe(channel);
  }

  evicted(name: string): void {
    const channel = this.channels.get(name);
    if (channel?.state !== 'subscribed') return;
    channel.markUnsubscribed();
    this.blocked.add(channel);
    this.pool.retry();
  }

  possibleGap(): void {
    for (const channel of this.allChannels()) {
      channel.route?.interrupt();
      this.markDirty(channel);
    }
  }

  connectionsInUse(): Set<Connection | undefined> {
    const used = new Set<Connection | undefined>();
    for (const table of [this.channels, this.patterns])
      table.forEach(({ connection }) => used.add(connection));
    return used;
  }

  /**
   * Refuses the waiting subscriptions that were never confirmed. Those that once worked go on waiting, because a
   * password that is being rotated will be right again.
   */
  authFailed(error: Error): void {
    for (const { route } of this.blocked)
      if (route?.outlastsRefusals === false) this.hub.refuse(route, subscribeRefused(route.topic, error));
  }

  answered(channels: Channel[]): void {
    const confirmed: Route[] = [];
    if (this.naming.sharded) channels[0]!.connection?.driver.syncShardedSubscriptions();
    for (const channel of channels) {
      if (channel.detector) [channel.detector, channel.sendAlone] = [undefined, false];
      if (channel.state === 'subscribing') channel.state = 'subscribed';
      else channel.markUnsubscribed();
      if (channel.route && channel.isFullySubscribed) confirmed.push(channel.route);
      else if (channel.state === 'subscribed' || channel.route) this.markDirty(channel);
      else this.forget(channel);
    }
    this.hub.confirm(confirmed);
  }

  failed(channels: Channel[], error: Error): void {
    if (!isReplyError(error)) return this.interrupted(channels, error);
    if (!isPermanentRefusal(error)) return this.postpone(channels, error);
    for (const channel of channels) {
      const { state, route } = channel;
      // Redis 8 refuses subscriptions at maxmemory. That is temporary, so a subscription that is being restored
      // waits.
      if (route?.outlastsRefusals && isOutOfStorage(error)) {
        this.postpone([channel], error);
        continue;
      }
      // If Redis refused an UNSUBSCRIBE, we treat the channel as unsubscribed anyway, and ignore its messages.
      this.resubscribe(channel);
      if (state !== 'subscribing' || !route) continue;
      channel.sendAlone = true;
      if (channels.length === 1) this.hub.refuse(route, subscribeRefused(route.topic, error));
    }
  }

  /**
   * Closes the subscriber. With `unsubscribeFirst`, which is for a client that stays open, it first waits for the
   * server to confirm that every channel is unsubscribed.
   */
  async close(unsubscribeFirst: boolean): Promise<void> {
    // Closing has a deadline, and every UNSUBSCRIBE must be written before it.
    this.dirty.stopPacing();
    if (unsubscribeFirst && this.active)
      await within(CLOSE_TIMEOUT_MS, new Promise<void>((resolve) => (this.onEmpty = resolve)));
    // Any channel that is left belongs to a server that isn't answering. It will read these commands when it
    // recovers.
    const batch = new SubscriptionBatch(this);
    for (const channel of this.allChannels()) {
      if (unsubscribeFirst && channel.state === 'subscribing' && channel.connection!.up)
        batch.add(channel, 'unsubscribing', channel.connection!);
    }
    batch.send();
    for (const channel of this.allChannels()) channel.markUnsubscribed();
    this.pool.close();
  }

  private allChannels(): Channel[] {
    return [...this.channels.values(), ...this.patterns.values()];
  }

  private nameOf({ topic, isPattern }: Route): string {
    return (isPattern ? escapeGlob(this.naming.prefix) : this.naming.prefix) + topic;
  }

  private addChannel(name: string, route: Route): Channel {
    const table = route.isPattern ? this.patterns : this.channels;
    let channel = table.get(name);
    if (!channel) {
      const kind = route.isPattern ? 'p' : this.naming.sharded ? 's' : '';
      table.set(name, (channel = new Channel(name, kind, kind === 's' ? this.pool.slotOf(name) : ANY_SLOT)));
    }
    channel.route = route;
    this.markDirty(channel);
    return channel;
  }

  private releaseChannel(channel: Channel): void {
    channel.mustResubscribe = channel.pair !== undefined && channel.state !== 'unsubscribed';
    channel.route = channel.pair = undefined;
    this.markDirty(channel);
  }

  private markDirty(channel: Channel): void {
    if (channel.dirty) return;
    channel.dirty = true;
    this.dirty.push(channel);
  }

  private reconcile(dirty: Channel[]): void {
    const { pool } = this;
    const batch = new SubscriptionBatch(this);
    const confirmed: Route[] = [];
    const refused: [Route, PubSubError][] = [];
    for (const channel of dirty) {
      const { route, state } = channel;
      channel.dirty = false;
      this.blocked.delete(channel);
      if (state === 'subscribed' && route && !channel.mustResubscribe) {
        if (channel.isFullySubscribed) confirmed.push(route);
      } else if (state === 'subscribed') {
        if (channel.connection!.up) batch.add(channel, 'unsubscribing', channel.connection!);
        else this.blocked.add(channel);
      } else if (state === 'unsubscribed' && route?.isPattern && this.naming.sharded) {
        const text = `The pattern ${quote(route.topic)} was refused: sharded channels have no patterns`;
        refused.push([route, new PubSubError('SUBSCRIBE_REFUSED', text)]);
      } else if (state === 'unsubscribed' && route) {
        const connection = pool.connectionFor(channel.slot);
        if (connection && channel.detector?.maySend(connection, this.markDirty.bind(this, channel)) === false)
          continue;
        if (connection) batch.add(channel, 'subscribing', connection);
        else if (pool.ended) refused.push([route, clientEndedError()]);
        else this.blocked.add(channel);
      } else if (state === 'unsubscribed') {
        this.forget(channel);
      }
    }
    batch.send();
    // These call the application, which may subscribe or unsubscribe, so they come last.
    this.hub.confirm(confirmed);
    for (const [route, error] of refused) this.hub.refuse(route, error);
  }

  /** Handles a connection that was lost before the reply. A channel that keeps causing that is refused. */
  private interrupted(channels: Channel[], error: Error): void {
    const subscribing = channels.filter(({ state }) => state === 'subscribing');
    this.postpone(channels, error);
    for (const channel of subscribing) {
      const { route } = channel;
      const detector = (channel.detector ??= new PoisonDetector());
      const poisonError = detector.lost(Buffer.byteLength(channel.name));
      if (poisonError && route) this.hub.refuse(route, subscribeRefused(route.topic, poisonError));
      channel.sendAlone ||= detector.isolates;
    }
  }

  private postpone(channels: Channel[], error: Error): void {
    for (const channel of channels) {
      // After MOVED there is nothing left to unsubscribe from, because Redis ends the subscriptions of a slot that
      // moves.
      if (channel.state === 'unsubscribing' && !error.message.startsWith('MOVED'))
        channel.state = 'subscribed';
      else channel.markUnsubscribed();
      this.blocked.add(channel);
    }
    this.pool.retry(error);
  }

  private resubscribe(channel: Channel): void {
    channel.markUnsubscribed();
    this.markDirty(channel);
  }

  private forget(channel: Channel): void {
    const table = channel.kind === 'p' ? this.patterns : this.channels;
    if (table.get(channel.name) === channel) table.delete(channel.name);
    if (!this.active) this.onEmpty();
  }
}
