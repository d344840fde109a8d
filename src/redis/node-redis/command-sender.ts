import type { Socket } from 'node:net';
import type { Body } from '../../core/delivery';
import { RESERVED_PREFIX } from '../../core/reserved-names';
import { withoutContext } from '../../util/async-context';
import { isObject } from '../../util/check';
import { Queue } from '../../util/queue';
import type { Command } from '../command';
import { concealScriptData } from '../conceal';
import type { DriverHandlers, DriverSocket } from '../driver';
import { EarlyMessages } from '../early-messages';
import { slotOf } from '../pool/slots';
import { classOf, type MessageListener, type ServerClient } from './client';
import { DirectWriter } from './direct-writer';
import { isWatched } from './instrumentation';
import { queueOf } from './internals';

/** Strings of every kind come as bytes and maps as flat arrays, so a reply looks the same in RESP2 and RESP3. */
const REPLY_FORMAT = {
  typeMapping: Object.fromEntries(
    Object.entries({ $: Buffer, '+': Buffer, '=': Buffer, '%': Array }).map(([type, Class]) => [
      type.charCodeAt(0),
      Class,
    ]),
  ),
};

/** No engine subscribes to this channel. */
const UNUSED_CHANNEL = `${RESERVED_PREFIX}probe`;

/** What a subscribing connection reports. */
export type MessageHandlers = Pick<DriverHandlers, 'message' | 'evicted'>;

/** A command that has been sent, and its outcome until the commands before it have theirs. */
interface Sent {
  readonly command: Command;
  outcome: 'pending' | 'answered' | 'refused';
  value: unknown;
}

/**
 * Sends commands through one client, and reports replies and messages in the order in which Redis sent them. The
 * client by itself gives a reply through a promise, and so later than the messages that followed it.
 */
export class CommandSender {
  /** How many replies and messages have come through the client's public API. */
  received = 0;
  private readonly sent = new Queue<Sent>();
  private readonly messages: EarlyMessages;
  private usesShardedChannels = false;
  private direct: DirectWriter | undefined;

  constructor(
    private readonly client: ServerClient,
    private readonly link: DriverSocket,
    private readonly handlers: MessageHandlers | undefined,
  ) {
    this.messages = new EarlyMessages(handlers?.message);
    client.on('sharded-channel-moved', (channel: string, listeners: unknown) => {
      if (!listeners) return this.lostTrack();
      // The client may have read a confirmation just before, and that has to be reported first.
      if (this.busy) this.link.destroy();
      else this.handlers?.evicted?.(channel);
    });
  }

  /** Whether a command awaits its reply. */
  get busy(): boolean {
    return this.sent.size > 0 || this.direct?.busy === true;
  }

  /** Allows the fast path, unless this connection subscribes. Call it when the client has become ready. */
  useSocket(socket: Socket): void {
    const queue = queueOf(this.client);
    if (queue && !this.handlers) this.direct = new DirectWriter(queue, socket, REPLY_FORMAT.typeMapping);
  }

  /** Sends the commands in order. The client writes those of one turn of the event loop together. */
  send(commands: Command[]): void {
    const { direct } = this;
    if (direct?.available && this.sent.size === 0 && !isWatched(classOf(this.client))) direct.send(commands);
    else withoutContext(() => commands.forEach((command) => this.sendOne(command)));
  }

  /** Fails every unanswered command, oldest first. */
  abandon(error: Error): void {
    const commands: Command[] = [];
    while (this.sent.size > 0) commands.push(this.sent.shift()!.command);
    this.messages.reset();
    this.direct?.abandon(error);
    for (const command of commands) command.abandon(error);
  }

  private sendOne(command: Command): void {
    const sent: Sent = { command, outcome: 'pending', value: undefined };
    const { context } = command;
    command.context = undefined;
    this.sent.push(sent);
    this.messages.expect(command);
    let reply: Promise<unknown>;
    try {
      reply = context ? context.runInAsyncScope(() => this.call(command)) : this.call(command);
    } catch (error) {
      reply = Promise.reject(error);
    }
    Promise.resolve(reply).then(
      (value) => this.settle(sent, 'answered', value),
      (error: unknown) => this.settle(sent, 'refused', error),
    );
  }

  private call({ name, args }: Command): Promise<unknown> {
    const { client } = this;
    const channels = args as string[];
    switch (name) {
      case 'subscribe':
        return client.subscribe(channels, this.onMessage, true);
      case 'ssubscribe':
        this.usesShardedChannels = true;
        return client.sSubscribe(channels, this.onMessage, true);
      case 'psubscribe':
        return this.subscribeToPatterns(channels);
      case 'unsubscribe':
        return client.unsubscribe(channels);
      case 'sunsubscribe':
        return client.sUnsubscribe(channels);
      case 'punsubscribe':
        return client.pUnsubscribe(channels);
      case 'ping':
        // See `lostTrack`. The client would silently drop the notice of a moved slot while it waits for a PONG.
        if (this.usesShardedChannels && client.isPubSubActive) return client.unsubscribe([UNUSED_CHANNEL]);
    }
    return client.sendCommand([name.toUpperCase(), ...concealScriptData(name, args)], REPLY_FORMAT);
  }

  /** A listener isn't told which pattern matched, so each pattern needs a listener and a command of its own. */
  private subscribeToPatterns(patterns: string[]): Promise<unknown> {
    return Promise.all(
      patterns.map((pattern) =>
        this.client.pSubscribe(
          [pattern],
          (body, channel) => this.receive(channel.toString(), body, pattern),
          true,
        ),
      ),
    );
  }

  private readonly onMessage: MessageListener = (body, channel) =>
    this.receive(channel.toString(), body, undefined);

  private receive(channel: string, body: Body, pattern: string | undefined): void {
    this.received++;
    this.messages.receive(channel, body, pattern);
  }

  private settle(sent: Sent, outcome: Sent['outcome'], value: unknown): void {
    // The client rejects its commands when the connection ends. Those are abandoned, since they may have run.
    if (outcome === 'refused' && this.link.destroyed) return;
    this.received++;
    sent.outcome = outcome;
    sent.value = value;
    while (this.sent.size > 0 && this.sent.first!.outcome !== 'pending') this.report(this.sent.shift()!);
  }

  private report({ command, outcome, value }: Sent): void {
    if (outcome === 'answered') {
      command.resolve(value);
    } else {
      const message = isObject(value) ? value.message : String(value);
      if (this.usesShardedChannels && isRedirectOfAnother(command, message)) this.lostTrack();
      command.reject({ name: 'ReplyError', message });
    }
    this.messages.settled(command);
  }

  /**
   * When a slot moves, Redis ends its subscriptions with a notice that looks like a reply. If a command is waiting
   * just then, node-redis takes the notice for its reply, and is one reply ahead from then on. The surplus reply shows
   * as an error of the client, or in one of the two ways that lead here, and only a new connection helps.
   */
  private lostTrack(): void {
    this.link.destroy();
  }
}

function isRedirectOfAnother({ args: [channel] }: Command, message: unknown): boolean {
  const slot = /^MOVED (\d+)/.exec(String(message))?.[1];
  return slot !== undefined && (channel === undefined || slotOf(channel.toString()) !== Number(slot));
}
