import type { Route } from '../core/route';
import type { AsyncContext } from '../util/async-context';
import { afterTurn } from '../util/timers';
import { Command, type ReplyHandler } from './command';
import type { Connection } from './connection';
import type { MarkerReader } from './history/markers';
import type { PoisonDetector } from './poison-detector';

const CHANNELS_PER_COMMAND = 1000;

/**
 * The async contexts of the subscriptions made in this turn of the event loop, if instrumentation watches the client.
 */
const subscribeContexts = new Map<Route, AsyncContext>();

/** Makes the route's SUBSCRIBE run in this async context, provided that it is sent in this turn of the event loop. */
export function subscribeInContext(route: Route, context: AsyncContext): void {
  if (subscribeContexts.size === 0) afterTurn(() => subscribeContexts.clear());
  subscribeContexts.set(route, context);
}

/**
 * The prefix of `subscribe` and `unsubscribe` in a command's name: none for classic channels, `p` for patterns and
 * `s` for sharded channels.
 */
type ChannelKind = '' | 'p' | 's';

/** One channel or pattern, with what the engine wants and the state of its subscription on the server. */
export class Channel {
  /** The route that receives the messages. It is `undefined` once the engine no longer wants the channel. */
  route: Route | undefined = undefined;
  state: 'unsubscribed' | 'subscribing' | 'subscribed' | 'unsubscribing' = 'unsubscribed';
  /** The connection that holds the subscription. It is `undefined` while the state is `unsubscribed`. */
  connection: Connection | undefined = undefined;
  /** Whether the channel needs a command of its own. Redis refuses a whole command if it refuses one channel in it. */
  sendAlone = false;
  /** It is set from when a connection is lost with the SUBSCRIBE in flight, until Redis replies. */
  detector: PoisonDetector | undefined = undefined;
  dirty = false;
  /**
   * Whether the channel must be unsubscribed before it is used again. A durable topic's new reader can't start in the
   * middle of a batch of messages.
   */
  mustResubscribe = false;
  /** For a durable topic, this holds its other channel and the reader that both channels feed. */
  pair: { other: Channel; reader: MarkerReader; carriesMarkers: boolean } | undefined = undefined;

  constructor(
    readonly name: string,
    readonly kind: ChannelKind,
    readonly slot: number,
  ) {}

  /** A durable topic counts as subscribed only when both of its channels are. */
  get isFullySubscribed(): boolean {
    const other = this.pair?.other ?? this;
    return (
      this.state === 'subscribed' &&
      other.state === 'subscribed' &&
      !this.mustResubscribe &&
      !other.mustResubscribe
    );
  }

  markUnsubscribed(): void {
    this.connection?.driver.preventAutoResubscribe(`${this.kind}subscribe`, this.name);
    this.connection = undefined;
    this.state = 'unsubscribed';
    this.mustResubscribe = false;
    this.route?.interrupt();
    this.pair?.reader.reset();
  }
}

/** Collects one tick's changes to the subscriptions into as few commands as Redis allows. */
export class SubscriptionBatch {
  private readonly commands = new Map<Connection, Command[]>();
  /** The latest command for each command name and slot. More channels may still be added to it. */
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
