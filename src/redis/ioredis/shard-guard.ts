import type { Client, Subscriptions } from '../client';
import { Command } from '../command';
import type { CommandWriter } from './command-writer';

/** Makes ioredis 5 safe for sharded channels, and hears when Redis takes one away because its slot has moved. */
export class ShardGuard {
  private watched: Subscriptions | undefined;
  private restore: (() => void) | undefined;

  constructor(
    private readonly client: Client,
    private readonly writer: CommandWriter,
    private readonly onEvicted: (channel: string) => void,
  ) {}

  /** ioredis 5 emits `moved` for an SSUBSCRIBE that was redirected, and never settles the command. */
  moved(): void {
    const { oldest } = this.writer;
    if (oldest?.name === 'ssubscribe')
      oldest.reject({ name: 'ReplyError', message: 'MOVED to another node' });
  }

  /** Call after each answer about sharded channels: the client replaces its record of them now and then. */
  update(): void {
    const { condition } = this.client;
    if (!condition) return;
    // ioredis 5 takes "no sharded channel left" for "no subscription left", and goes deaf to its owner's.
    const classic = (kind: string): boolean => Boolean(this.watched?.channels(kind).length);
    if (!condition.subscriber && (classic('subscribe') || classic('psubscribe'))) {
      condition.subscriber = this.watched;
    }
    if (condition.subscriber && condition.subscriber !== this.watched) this.watch(condition.subscriber);
  }

  release(): void {
    this.restore?.();
    this.watched = this.restore = undefined;
  }

  // An unasked `sunsubscribe` has no event, and ioredis 5 takes it for the answer to the oldest command. It updates
  // its record just before, which is the moment to put a command there for it to answer.
  private watch(subscriptions: Subscriptions): void {
    this.release();
    const forget = subscriptions.del.bind(subscriptions);
    const handler = {
      answered: (channel: string): void => {
        this.update();
        this.onEvicted(channel);
      },
      failed: (): void => {},
    };
    subscriptions.del = (kind, name): void => {
      forget(kind, name);
      if (kind !== 'sunsubscribe') return;
      const channel = name.toString();
      const asked = this.client.commandQueue!.peekFront()?.command;
      const { oldest } = this.writer;
      const ours = oldest?.delegate ?? oldest;
      if (asked?.name === kind && (asked !== ours || asked.args.includes(channel))) return;
      this.client.commandQueue!.unshift({ command: new Command(kind, [channel], handler, channel) });
    };
    this.watched = subscriptions;
    this.restore = (): void => void Reflect.deleteProperty(subscriptions, 'del');
  }
}
