import type { Body } from '../core/delivery';
import type { Hub } from '../core/hub';
import type { Route } from '../core/route';
import { RESERVED_PREFIX } from '../durable/durable-topics';
import type { Feed } from '../durable/feed';
import { PubSubError } from '../errors';
import { escapeGlob } from '../util/glob';
import { noop, within } from '../util/promises';
import { quote } from '../util/quote';
import { nextTick } from '../util/timers';
import type { Outcome } from './command';
import { type Connection, GOODBYE_MS } from './connection';
import { endedError, isOutOfRoom, isRefusal, isReply, subscribeRefused } from './errors';
import { MarkerReader } from './history/markers';
import type { Connect, Naming, Nodes, NodesObserver } from './nodes';
import { Channel, Plan } from './plan';
import { ANY_SLOT } from './slots';
import { LOSSES_BEFORE_SUSPICION, Suspect } from './suspect';

/** Makes the server's subscriptions match the wanted ones, whatever changed either. */
export class Subscriber implements NodesObserver, Outcome<Channel[]> {
  private readonly nodes: Nodes;
  private readonly channels = new Map<string, Channel>();
  private readonly patterns = new Map<string, Channel>();
  /** To be looked at at the end of this tick. */
  private due: Channel[] = [];
  /** To be looked at when the nodes change. */
  private readonly blocked = new Set<Channel>();
  /** Those whose subscription was in flight when a connection was lost, until one is answered. */
  private readonly losses = new Map<Channel, { count: number; suspect?: Suspect }>();
  private onEmpty = noop;

  constructor(
    private readonly hub: Hub,
    connect: Connect,
    private readonly naming: Naming,
  ) {
    this.nodes = connect(this);
  }

  get active(): boolean {
    return this.channels.size + this.patterns.size > 0;
  }

  /** A durable topic has a second channel, for its markers. */
  subscribe(route: Route, markers?: string): void {
    const channel = this.want(this.nameOf(route), route);
    if (markers === undefined) return;
    const other = this.want(markers, route);
    const reader = new MarkerReader(route.feed as Feed);
    channel.pair = { other, reader, carriesMarkers: false };
    other.pair = { other: channel, reader, carriesMarkers: true };
  }

  unsubscribe(route: Route): void {
    const channel = (route.isPattern ? this.patterns : this.channels).get(this.nameOf(route))!;
    if (channel.pair) this.unwant(channel.pair.other);
    this.unwant(channel);
  }

  message(link: Connection, name: string, body: Body, pattern?: string): void {
    const channel = pattern === undefined ? this.channels.get(name) : this.patterns.get(pattern);
    if (channel?.route === undefined || channel.link !== link || channel.state === 'leaving') return;
    const { route, pair } = channel;
    if (pattern !== undefined) {
      if (!name.includes(RESERVED_PREFIX))
        this.hub.receive(route, name.slice(this.naming.prefix.length), body);
    } else if (pair === undefined) {
      this.hub.receive(route, route.topic, body);
    } else if (isOn(channel)) {
      if (pair.carriesMarkers) pair.reader.marker(body);
      else if (!pair.reader.body(body)) this.hub.receive(route, route.topic, body);
    }
  }

  changed(): void {
    for (const channel of this.blocked) this.touch(channel);
  }

  lost(link: Connection): void {
    for (const channel of this.all()) if (channel.link === link) this.restart(channel);
  }

  evicted(name: string): void {
    const channel = this.channels.get(name);
    if (channel?.state !== 'on') return;
    this.switchOff(channel);
    this.blocked.add(channel);
    this.nodes.retry();
  }

  doubt(): void {
    for (const channel of this.all()) {
      channel.route?.interrupt();
      this.touch(channel);
    }
  }

  linksInUse(): Set<Connection | undefined> {
    return new Set(this.all().map(({ link }) => link));
  }

  /** Those that once worked go on waiting: a password that is being rotated will be right again. */
  denied(error: Error): void {
    for (const { route } of this.blocked)
      if (route?.confirmedUpTo === 0) this.hub.refuse(route, subscribeRefused(route.topic, error));
  }

  answered(channels: Channel[]): void {
    const confirmed: Route[] = [];
    if (this.naming.sharded) channels[0]!.link?.guardShards();
    for (const channel of channels) {
      if (this.losses.size > 0 && this.losses.delete(channel)) channel.alone = false;
      if (channel.state === 'joining') channel.state = 'on';
      else this.switchOff(channel);
      if (channel.route && isOn(channel)) confirmed.push(channel.route);
      else if (channel.state === 'on' || channel.route) this.touch(channel);
      else this.forget(channel);
    }
    this.hub.confirm(confirmed);
  }

  failed(channels: Channel[], error: Error): void {
    if (!isReply(error)) return this.interrupted(channels, error);
    if (!isRefusal(error)) return this.postpone(channels, error);
    for (const channel of channels) {
      const { state, route } = channel;
      // Redis 8 takes no subscription at maxmemory. That passes, so one that is being restored waits.
      if (route?.confirmedUpTo && isOutOfRoom(error)) {
        this.postpone([channel], error);
        continue;
      }
      // One that Redis won't let us leave is given up, and its messages are ignored.
      this.restart(channel);
      if (state !== 'joining' || !route) continue;
      channel.alone = true;
      if (channels.length === 1) this.hub.refuse(route, subscribeRefused(route.topic, error));
    }
  }

  /** With `tidily`, for a client that stays open, it first waits for the server to let go of every channel. */
  async close(tidily: boolean): Promise<void> {
    if (tidily && this.active)
      await within(GOODBYE_MS, new Promise<void>((resolve) => (this.onEmpty = resolve)));
    // What is left belongs to a server that doesn't answer. It will find these when it wakes.
    const plan = new Plan(this);
    for (const channel of this.all()) {
      if (tidily && channel.state === 'joining' && channel.link!.up)
        plan.add(channel, 'leaving', channel.link!);
    }
    plan.send();
    for (const channel of this.all()) this.switchOff(channel);
    this.nodes.close();
  }

  private all(): Channel[] {
    return [...this.channels.values(), ...this.patterns.values()];
  }

  private nameOf({ topic, isPattern }: Route): string {
    return (isPattern ? escapeGlob(this.naming.prefix) : this.naming.prefix) + topic;
  }

  private want(name: string, route: Route): Channel {
    const table = route.isPattern ? this.patterns : this.channels;
    let channel = table.get(name);
    if (!channel) {
      const kind = route.isPattern ? 'p' : this.naming.sharded ? 's' : '';
      table.set(name, (channel = new Channel(name, kind, kind === 's' ? this.nodes.slotOf(name) : ANY_SLOT)));
    }
    channel.route = route;
    this.touch(channel);
    return channel;
  }

  private unwant(channel: Channel): void {
    channel.spent = channel.pair !== undefined && channel.state !== 'off';
    channel.route = channel.pair = undefined;
    this.touch(channel);
  }

  private touch(channel: Channel): void {
    if (channel.due) return;
    channel.due = true;
    if (this.due.push(channel) === 1) nextTick(() => this.reconcile());
  }

  private reconcile(): void {
    const { due, nodes } = this;
    const plan = new Plan(this);
    const confirmed: Route[] = [];
    const hopeless: [Route, PubSubError][] = [];
    this.due = [];
    for (const channel of due) {
      const { route, state } = channel;
      channel.due = false;
      this.blocked.delete(channel);
      if (state === 'on' && route && !channel.spent) {
        if (isOn(channel)) confirmed.push(route);
      } else if (state === 'on') {
        if (channel.link!.up) plan.add(channel, 'leaving', channel.link!);
        else this.blocked.add(channel);
      } else if (state === 'off' && route?.isPattern && this.naming.sharded) {
        const text = `The pattern ${quote(route.topic)} was refused: sharded channels have no patterns`;
        hopeless.push([route, new PubSubError('SUBSCRIBE_REFUSED', text)]);
      } else if (state === 'off' && route) {
        const link = nodes.linkFor(channel.slot);
        if (link && this.awaitsTurn(channel, link)) continue;
        if (link) plan.add(channel, 'joining', link);
        else if (nodes.ended) hopeless.push([route, endedError()]);
        else this.blocked.add(channel);
      } else if (state === 'off') {
        this.forget(channel);
      }
    }
    plan.send();
    // These call the application, which may subscribe or unsubscribe, so they come last.
    this.hub.confirm(confirmed);
    for (const [route, error] of hopeless) this.hub.refuse(route, error);
  }

  private awaitsTurn(channel: Channel, link: Connection): boolean {
    if (this.losses.size === 0) return false;
    return this.losses.get(channel)?.suspect?.mayGo(link, () => this.touch(channel)) === false;
  }

  /** The connection was lost before the answer. A channel that keeps causing that is refused. */
  private interrupted(channels: Channel[], error: Error): void {
    const joining = channels.filter(({ state }) => state === 'joining');
    this.postpone(channels, error);
    for (const channel of joining) {
      const losses = this.losses.get(channel) ?? { count: 0 };
      this.losses.set(channel, losses);
      const { route } = channel;
      const cost = losses.suspect?.lost(Buffer.byteLength(channel.name));
      if (cost && route) this.hub.refuse(route, subscribeRefused(route.topic, cost));
      if (++losses.count < LOSSES_BEFORE_SUSPICION) continue;
      losses.suspect ??= new Suspect();
      channel.alone = true;
    }
  }

  private postpone(channels: Channel[], error: Error): void {
    for (const channel of channels) {
      // A slot that has moved took the subscription along.
      if (channel.state === 'leaving' && !error.message.startsWith('MOVED')) channel.state = 'on';
      else this.switchOff(channel);
      this.blocked.add(channel);
    }
    this.nodes.retry(error);
  }

  private restart(channel: Channel): void {
    this.switchOff(channel);
    this.touch(channel);
  }

  private switchOff(channel: Channel): void {
    channel.link?.disown(`${channel.kind}subscribe`, channel.name);
    channel.link = undefined;
    channel.state = 'off';
    channel.spent = false;
    channel.route?.interrupt();
    channel.pair?.reader.reset();
  }

  private forget(channel: Channel): void {
    const table = channel.kind === 'p' ? this.patterns : this.channels;
    this.losses.delete(channel);
    if (table.get(channel.name) === channel) table.delete(channel.name);
    if (!this.active) this.onEmpty();
  }
}

/** Either channel of a durable topic is useless without the other. */
function isOn(channel: Channel): boolean {
  const other = channel.pair?.other ?? channel;
  return channel.state === 'on' && other.state === 'on' && !channel.spent && !other.spent;
}
