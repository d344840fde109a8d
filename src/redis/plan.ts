import type { Route } from '../core/route';
import type { AsyncContext } from '../util/async-context';
import { afterTurn } from '../util/timers';
import { Command, type Outcome } from './command';
import type { Connection } from './connection';
import type { MarkerReader } from './history/markers';

const CHANNELS_PER_COMMAND = 1000;

/** The async contexts of this turn's new subscriptions, on clients that instrumentation watches. */
const callers = new Map<Route, AsyncContext>();

/** Has the route's SUBSCRIBE made in this context, if it is sent in this turn of the event loop. */
export function subscribeInContext(route: Route, context: AsyncContext): void {
  if (callers.size === 0) afterTurn(() => callers.clear());
  callers.set(route, context);
}

/** What stands before `subscribe` and `unsubscribe` in a command's name: classic, pattern or sharded. */
export type Kind = '' | 'p' | 's';

/** One channel or pattern: whether it is wanted, and how far the server has got with it. */
export class Channel {
  /** Set while it is wanted. */
  route: Route | undefined = undefined;
  state: 'off' | 'joining' | 'on' | 'leaving' = 'off';
  /** Set unless it is off. */
  link: Connection | undefined = undefined;
  /** Redis refuses a whole command for one channel. Sent apart, each gets its own answer. */
  alone = false;
  due = false;
  /** It must be left before it is used again: a new reader can't start in the middle of a batch. */
  spent = false;
  /** On a durable topic: its other channel, and what reads both. */
  pair: { other: Channel; reader: MarkerReader; carriesMarkers: boolean } | undefined = undefined;

  constructor(
    readonly name: string,
    readonly kind: Kind,
    readonly slot: number,
  ) {}
}

/** One tick's changes to the subscriptions, in as few commands as Redis allows. */
export class Plan {
  private readonly commands = new Map<Connection, Command[]>();
  /** The latest command for each name and slot, which may take more channels. */
  private readonly open = new Map<string, Batch>();
  private latest: Batch | undefined;

  constructor(private readonly outcome: Outcome<Channel[]>) {}

  add(channel: Channel, state: 'joining' | 'leaving', link: Connection): void {
    channel.state = state;
    channel.link = link;
    const { command, channels } = (this.latest = fits(channel, this.latest)
      ? this.latest
      : this.find(channel));
    if (state === 'joining' && callers.size > 0) command.context ??= callers.get(channel.route!);
    channels.push(channel);
    command.args.push(channel.name);
  }

  send(): void {
    for (const [link, commands] of this.commands) link.send(commands);
  }

  private find(channel: Channel): Batch {
    const name = channel.kind + (channel.state === 'joining' ? 'subscribe' : 'unsubscribe');
    const key = name + channel.slot;
    const open = this.open.get(key);
    if (fits(channel, open)) return open;

    const channels: Channel[] = [];
    const batch = { command: new Command(name, [], this.outcome, channels), channels };
    this.open.set(key, batch);
    if (!this.commands.has(channel.link!)) this.commands.set(channel.link!, []);
    this.commands.get(channel.link!)!.push(batch.command);
    return batch;
  }
}

interface Batch {
  command: Command;
  channels: Channel[];
}

function fits(channel: Channel, batch: Batch | undefined): batch is Batch {
  if (!batch || batch.channels.length === CHANNELS_PER_COMMAND) return false;
  const { link, kind, slot, state, alone } = batch.channels[0]!;
  const alike =
    link === channel.link && kind === channel.kind && slot === channel.slot && state === channel.state;
  return alike && !alone && !channel.alone;
}
