import type { Route } from '../core/route';
import type { AsyncContext } from '../util/async-context';
import { afterTurn } from '../util/timers';
import { Command, type ReplyHandler } from './command';
import type { Connection } from './connection';
import type { MarkerReader } from './history/markers';

const CHANNELS_PER_COMMAND = 1000;

/** The async contexts of this turn's new subscriptions, on clients that instrumentation watches. */
const subscribeContexts = new Map<Route, AsyncContext>();

/** Has the route's SUBSCRIBE made in this context, if it is sent in this turn of the event loop. */
export function subscribeInContext(route: Route, context: AsyncContext): void {
  if (subscribeContexts.size === 0) afterTurn(() => subscribeContexts.clear());
  subscribeContexts.set(route, context);
}

/** What stands before `subscribe` and `unsubscribe` in a command's name: classic, pattern or sharded. */
export type ChannelKind = '' | 'p' | 's';

/** One channel or pattern: whether it is wanted, and how far the server has got with it. */
export class Channel {
  /** Set while it is wanted. */
  route: Route | undefined = undefined;
  state: 'unsubscribed' | 'subscribing' | 'subscribed' | 'unsubscribing' = 'unsubscribed';
  /** Set unless it is off. */
  connection: Connection | undefined = undefined;
  /** Redis refuses a whole command for one channel. Sent apart, each gets its own answer. */
  sendAlone = false;
  dirty = false;
  /** It must be left before it is used again: a new reader can't start in the middle of a batch. */
  mustResubscribe = false;
  /** On a durable topic: its other channel, and what reads both. */
  pair: { other: Channel; reader: MarkerReader; carriesMarkers: boolean } | undefined = undefined;

  constructor(
    readonly name: string,
    readonly kind: ChannelKind,
    readonly slot: number,
  ) {}
}

/** One tick's changes to the subscriptions, in as few commands as Redis allows. */
export class SubscriptionBatch {
  private readonly commands = new Map<Connection, Command[]>();
  /** The latest command for each name and slot, which may take more channels. */
  private readonly openGroups = new Map<string, ChannelGroup>();
  private latest: ChannelGroup | undefined;

  constructor(private readonly handler: ReplyHandler<Channel[]>) {}

  add(channel: Channel, state: 'subscribing' | 'unsubscribing', connection: Connection): void {
    channel.state = state;
    channel.connection = connection;
    const { command, channels } = (this.latest = fits(channel, this.latest)
      ? this.latest
      : this.groupFor(channel));
    if (state === 'subscribing' && subscribeContexts.size > 0)
      command.context ??= subscribeContexts.get(channel.route!);
    channels.push(channel);
    command.args.push(channel.name);
  }

  send(): void {
    for (const [connection, commands] of this.commands) connection.send(commands);
  }

  private groupFor(channel: Channel): ChannelGroup {
    const name = channel.kind + (channel.state === 'subscribing' ? 'subscribe' : 'unsubscribe');
    const key = name + channel.slot;
    const open = this.openGroups.get(key);
    if (fits(channel, open)) return open;

    const channels: Channel[] = [];
    const group = { command: new Command(name, [], this.handler, channels), channels };
    this.openGroups.set(key, group);
    if (!this.commands.has(channel.connection!)) this.commands.set(channel.connection!, []);
    this.commands.get(channel.connection!)!.push(group.command);
    return group;
  }
}

interface ChannelGroup {
  command: Command;
  channels: Channel[];
}

function fits(channel: Channel, group: ChannelGroup | undefined): group is ChannelGroup {
  if (!group || group.channels.length === CHANNELS_PER_COMMAND) return false;
  const { connection, kind, slot, state, sendAlone } = group.channels[0]!;
  const alike =
    connection === channel.connection &&
    kind === channel.kind &&
    slot === channel.slot &&
    state === channel.state;
  return alike && !sendAlone && !channel.sendAlone;
}
