import type { IoredisClient } from './client';
import { Command } from '../command';
import type { CommandWriter } from './command-writer';
import { internalsOf, type SubscriptionSet } from './internals';

/**
 * Works around ioredis 5's faults with sharded channels, and detects when Redis ends a subscription because its slot
 * has moved.
 */
export class ShardGuard {
  private watched: SubscriptionSet | undefined;
  private restore: (() => void) | undefined;

  constructor(
    private readonly client: IoredisClient,
    private readonly writer: CommandWriter,
    private readonly onEvicted: (channel: string) => void,
  ) {}

  /** Fails an SSUBSCRIBE that was redirected. ioredis 5 emits `moved` for it, and never settles the command. */
  moved(): void {
    const { oldest } = this.writer;
    if (oldest?.name === 'ssubscribe')
      oldest.reject({ name: 'ReplyError', message: 'MOVED to another node' });
  }

  /** Call this after each reply about sharded channels, because the client sometimes replaces its record of them. */
  update(): void {
    const { condition } = internalsOf(this.client);
    if (!condition) return;
    // When its last sharded channel goes, ioredis 5 assumes that no subscription is left, and stops emitting the
    // messages of the application's classic subscriptions.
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

  // ioredis emits no event for a `sunsubscribe` that we didn't request, and version 5 mistakes it for the reply to
  // the oldest command. It updates its record of subscriptions just before that, so we hook into the update and put a
  // command at the front of the queue to receive the reply.
  private watch(subscriptions: SubscriptionSet): void {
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
      const asked = internalsOf(this.client).commandQueue.peekFront()?.command;
      const { oldest } = this.writer;
      const ours = oldest?.delegate ?? oldest;
      if (asked?.name === kind && (asked !== ours || asked.args.includes(channel))) return;
      internalsOf(this.client).commandQueue.unshift({
        command: new Command(kind, [channel], handler, channel),
      });
    };
    this.watched = subscriptions;
    this.restore = (): void => void Reflect.deleteProperty(subscriptions, 'del');
  }
}
