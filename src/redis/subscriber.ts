import { escapeGlob } from '../core/glob';
import type { Hub } from '../core/hub';
import { noop, within } from '../core/promises';
import type { Route } from '../core/route';
import type { Body } from '../core/transport';
import { PubSubError, quote } from '../errors';
import { Command, type Outcome } from './command';
import { endedError, isRefusal, reasonOf } from './errors';
import { GOODBYE_MS, type Link } from './link';
import type { Connect, Nodes, NodesObserver } from './nodes';
import { ANY_SLOT } from './slots';

const CHANNELS_PER_COMMAND = 1000;

/** One channel or pattern: whether it is wanted, and how far the server has got with it. */
class Channel {
  /** Set while it is wanted. */
  route: Route | undefined = undefined;
  state: 'off' | 'joining' | 'on' | 'leaving' = 'off';
  /** Set unless it is off. */
  link: Link | undefined = undefined;
  /** Redis refuses a whole command for one channel. Sent apart, each gets its own answer. */
  alone = false;
  due = false;

  constructor(
    readonly name: string,
    readonly isPattern: boolean,
  ) {}
}

/** Makes the server's subscriptions match the wanted ones, whatever changed either. */
export class Subscriber implements NodesObserver {
  private readonly nodes: Nodes;
  private readonly channels = new Map<string, Channel>();
  private readonly patterns = new Map<string, Channel>();
  private readonly globPrefix: string;
  /** To be looked at at the end of this tick. */
  private due: Channel[] = [];
  /** To be looked at when the nodes change. */
  private readonly blocked = new Set<Channel>();
  private onEmpty = noop;

  constructor(
    private readonly hub: Hub,
    connect: Connect,
    private readonly prefix: string,
  ) {
    this.globPrefix = escapeGlob(prefix);
    this.nodes = connect(this);
  }

  subscribe(route: Route): void {
    const [table, name] = this.placeOf(route);
    let channel = table.get(name);
    if (!channel) table.set(name, (channel = new Channel(name, route.isPattern)));
    channel.route = route;
    this.touch(channel);
  }

  unsubscribe(route: Route): void {
    const [table, name] = this.placeOf(route);
    const channel = table.get(name)!;
    channel.route = undefined;
    this.touch(channel);
  }

  readonly message = (link: Link, name: string, body: Body, pattern?: string): void => {
    const channel = pattern === undefined ? this.channels.get(name) : this.patterns.get(pattern);
    if (channel?.route === undefined || channel.link !== link || channel.state === 'leaving') return;
    const { route } = channel;
    this.hub.receive(route, pattern === undefined ? route.topic : name.slice(this.prefix.length), body);
  };

  changed(): void {
    for (const channel of this.blocked) this.touch(channel);
  }

  lost(link: Link): void {
    for (const channel of [...this.channels.values(), ...this.patterns.values()]) {
      if (channel.link !== link) continue;
      this.switchOff(channel);
      this.touch(channel);
    }
  }

  /** With `tidily`, for a client that stays open, it first waits for the server to let go of every channel. */
  async close(tidily: boolean): Promise<void> {
    if (tidily && !this.empty)
      await within(GOODBYE_MS, new Promise<void>((resolve) => (this.onEmpty = resolve)));
    for (const channel of [...this.channels.values(), ...this.patterns.values()]) this.switchOff(channel);
    this.nodes.close();
  }

  private get empty(): boolean {
    return this.channels.size + this.patterns.size === 0;
  }

  private placeOf({ topic, isPattern }: Route): [Map<string, Channel>, string] {
    return isPattern ? [this.patterns, this.globPrefix + topic] : [this.channels, this.prefix + topic];
  }

  private touch(channel: Channel): void {
    if (channel.due) return;
    channel.due = true;
    if (this.due.push(channel) === 1) process.nextTick(() => this.reconcile());
  }

  private reconcile(): void {
    const { due } = this;
    const plan = new Plan(this.outcome);
    const confirmed: Route[] = [];
    const hopeless: Route[] = [];
    this.due = [];
    for (const channel of due) {
      const { route, state } = channel;
      channel.due = false;
      this.blocked.delete(channel);
      if (state === 'on' && route) {
        if (!route.live) confirmed.push(route);
      } else if (state === 'on') {
        if (channel.link!.up) plan.add(channel, 'leaving', channel.link!);
        else this.blocked.add(channel);
      } else if (state === 'off' && route) {
        const link = this.nodes.linkFor(ANY_SLOT);
        if (link) plan.add(channel, 'joining', link);
        else if (this.nodes.ended) hopeless.push(route);
        else this.blocked.add(channel);
      } else if (state === 'off') {
        this.forget(channel);
      }
    }
    plan.send();
    // These call the application, which may subscribe or unsubscribe, so they come last.
    this.hub.confirm(confirmed);
    for (const route of hopeless) this.hub.refuse(route, endedError());
  }

  private readonly outcome: Outcome<Channel[]> = {
    answered: (channels) => {
      const confirmed: Route[] = [];
      for (const channel of channels) {
        if (channel.state === 'joining') channel.state = 'on';
        else this.switchOff(channel);
        if (channel.state === 'on' && channel.route) confirmed.push(channel.route);
        else if (channel.state === 'on' || channel.route) this.touch(channel);
        else this.forget(channel);
      }
      this.hub.confirm(confirmed);
    },

    failed: (channels, error) => {
      const refused = isRefusal(error);
      if (!refused) this.nodes.retry();
      for (const channel of channels) {
        const { state, route } = channel;
        // One that Redis won't let us leave is given up: its messages are ignored.
        if (state === 'leaving' && !refused) channel.state = 'on';
        else this.switchOff(channel);
        if (!refused) this.blocked.add(channel);
        else this.touch(channel);
        if (!refused || state !== 'joining' || !route) continue;
        channel.alone = true;
        if (channels.length > 1) continue;
        const text = `Redis refused the subscription to ${quote(route.topic)}: ${reasonOf(error)}`;
        this.hub.refuse(route, new PubSubError('SUBSCRIBE_REFUSED', text, { cause: error }));
      }
    },
  };

  private switchOff(channel: Channel): void {
    channel.link?.disown(channel.isPattern ? 'psubscribe' : 'subscribe', channel.name);
    channel.link = undefined;
    channel.state = 'off';
    if (channel.route) channel.route.live = false;
  }

  private forget(channel: Channel): void {
    const table = channel.isPattern ? this.patterns : this.channels;
    if (table.get(channel.name) === channel) table.delete(channel.name);
    if (this.empty) this.onEmpty();
  }
}

/** One tick's changes, in as few commands as keep their order. */
class Plan {
  private readonly commands = new Map<Link, Command[]>();
  /** The latest command of each name, which may take more channels. */
  private readonly open = new Map<string, { command: Command; channels: Channel[] }>();

  constructor(private readonly outcome: Outcome<Channel[]>) {}

  add(channel: Channel, state: 'joining' | 'leaving', link: Link): void {
    channel.state = state;
    channel.link = link;
    const verb = state === 'joining' ? 'subscribe' : 'unsubscribe';
    const name = channel.isPattern ? `p${verb}` : verb;
    let batch = this.open.get(name);
    const first = batch?.channels[0];
    if (
      !batch ||
      first?.link !== link ||
      first.alone ||
      channel.alone ||
      batch.channels.length === CHANNELS_PER_COMMAND
    ) {
      const channels: Channel[] = [];
      batch = { command: new Command(name, [], this.outcome, channels), channels };
      this.open.set(name, batch);
      if (!this.commands.has(link)) this.commands.set(link, []);
      this.commands.get(link)!.push(batch.command);
    }
    batch.channels.push(channel);
    batch.command.args.push(channel.name);
  }

  send(): void {
    for (const [link, commands] of this.commands) link.send(commands);
  }
}
