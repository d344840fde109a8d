import type { IClientPublishOptions, Packet } from 'mqtt';
import { toError } from '../core/events';
import type { Outbox } from '../core/outbox';
import type { Outgoing } from '../core/outgoing';
import { PubSubError } from '../errors';
import { withoutContext } from '../util/async-context';
import { Queue } from '../util/queue';
import { nextTick } from '../util/timers';
import { ask } from './ask';
import { DENIED, endedError, isRefusal, publishGivenUp, publishRefused } from './errors';
import type { PublishOptionsResolver } from './options';
import { MOST_STRIKES } from './quarantine';
import type { Session, SessionObserver } from './session';
import { faultOfTopic } from './topics';

/**
 * The most unanswered publishes, by QoS, where the broker names no limit. After a reconnect the client sends them
 * again one at a time, and Mosquitto takes only 20 at QoS 2.
 */
const WINDOWS = [Infinity, 1000, 20];
const AT_MOST_ONCE: IClientPublishOptions = { qos: 0 };

interface Item {
  readonly message: Outgoing;
  /** Unset until `publishOptions` has answered. */
  options: IClientPublishOptions | undefined;
  packetId: number | undefined;
  /** The connections that ended while the client was sending it again, alone. */
  strikes: number;
}

/** Hands publishes to the client in order, and only as fast as the connection and the broker take them. */
export class Publisher implements SessionObserver {
  private readonly waiting = new Queue<Item>();
  private readonly unanswered = new Set<Item>();
  /** At QoS 0, the publish that the socket has yet to take. */
  private writing: Item | undefined;
  /** The topic of the last publish that was given up. Another one to it gets a single try. */
  private forbidden: string | undefined;
  private stopWatchingResends: (() => void) | undefined;
  private scheduled = false;
  private readonly detach: Array<() => void>;

  constructor(
    private readonly outbox: Outbox,
    private readonly session: Session,
    private readonly prefix: string,
    private readonly optionsFor: PublishOptionsResolver | undefined,
  ) {
    session.observers.push(this);
    this.detach = [
      session.client.listen({ reconnect: () => this.recallExpired() }),
      session.quarantine.watch(() => this.schedule()),
    ];
  }

  publish(message: Outgoing): void {
    const { payload } = message;
    const { outbox, optionsFor } = this;
    const fault = faultOfTopic(message.topic, this.prefix);
    if (fault) return nextTick(() => outbox.fail(message, publishRefused(message.topic, fault)));
    const item: Item = { message, options: AT_MOST_ONCE, packetId: undefined, strikes: 0 };
    this.waiting.push(item);
    this.schedule();
    if (!optionsFor) return;
    item.options = ask<IClientPublishOptions>(
      'publishOptions',
      () => optionsFor(message.topic, payload),
      (options) => {
        item.options = options;
        this.schedule();
      },
      (error) => outbox.fail(message, toError(error)),
    );
    // If it fails or times out instead, those behind it go on.
    if (!item.options) message.promise.catch(() => this.schedule());
  }

  up(): void {
    this.stopWatchingResends?.();
    this.stopWatchingResends = undefined;
    this.schedule();
  }

  down(): void {
    if (this.writing) this.answered(this.writing, new Error('The connection was lost'));
    if (this.unanswered.size > 0) this.stopWatchingResends ??= this.watchResends();
  }

  stuck(): void {
    const reason = this.session.ended
      ? endedError(this.session.lastError)
      : new PubSubError('PUBLISH_REFUSED', DENIED);
    for (const { message } of this.unanswered) this.outbox.abandon(message, reason);
    this.schedule();
  }

  close(): void {
    for (const detach of this.detach) detach();
    this.stopWatchingResends?.();
    this.recallExpired();
    this.waiting.clear();
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    nextTick(() => this.flush());
  }

  private flush(): void {
    const { waiting, session, outbox } = this;
    this.scheduled = false;
    if (!session.client.internals.recognised) this.forgetExpired();
    for (let item; (item = waiting.first); waiting.shift()) {
      const { message, options } = item;
      if (message.settled) continue;
      if (session.ended) outbox.fail(message, endedError(session.lastError));
      else if (session.denied) outbox.fail(message, publishRefused(message.topic, DENIED, session.denied));
      else if (options && session.up && this.hasRoom(options.qos!)) this.send(item, options);
      else return;
    }
  }

  /** An unrecognised client may never call back, and a publish that has timed out mustn't keep its place. */
  private forgetExpired(): void {
    if (this.writing?.message.settled) this.writing = undefined;
    for (const item of this.unanswered) {
      if (!item.message.settled) return;
      if (item.packetId === undefined) this.unanswered.delete(item);
    }
  }

  private hasRoom(qos: number): boolean {
    if (this.writing || this.session.quarantine.occupant) return false;
    const granted = this.session.client.api.serverProperties?.receiveMaximum ?? Infinity;
    return qos === 0 || this.unanswered.size < Math.min(WINDOWS[qos]!, granted);
  }

  private send(item: Item, options: IClientPublishOptions): void {
    const { client } = this.session;
    const { message } = item;
    const answered = (error?: Error): void =>
      error ? withoutContext(() => this.answered(item, error)) : this.answered(item, undefined);
    message.sends++;
    if (options.qos === 0) this.writing = item;
    else this.unanswered.add(item);
    item.packetId = client.publish(
      (this.prefix + message.topic).toWellFormed(),
      message.body,
      options,
      answered,
    );
  }

  private answered(item: Item, error: Error | undefined): void {
    const { message } = item;
    if (this.writing === item) this.writing = undefined;
    else this.unanswered.delete(item);
    if (!error && item.options!.qos !== 0 && message.topic === this.forbidden) this.forbidden = undefined;
    if (this.waiting.size > 1 || this.waiting.first !== item) this.schedule();
    if (!error) this.outbox.confirm(message);
    else if (isRefusal(error)) this.outbox.fail(message, publishRefused(message.topic, error.message, error));
    else this.outbox.abandon(message, new PubSubError('PUBLISH_TIMEOUT', error.message, { cause: error }));
  }

  /**
   * After a reconnect the client sends the unanswered publishes again, one at a time and before anything else. So if
   * the broker keeps ending the connection over one of them, it is the one that was sent last.
   */
  private watchResends(): () => void {
    let resent: number | undefined;
    return this.session.client.listen({
      packetsend: (packet: Packet) => {
        if (packet.cmd === 'publish' || packet.cmd === 'pubrel') resent = packet.messageId;
      },
      close: () => {
        if (resent !== undefined && !this.session.wentSilent) this.blame(resent);
        resent = undefined;
      },
    });
  }

  private blame(packetId: number): void {
    const item = [...this.unanswered].find((candidate) => candidate.packetId === packetId);
    if (!item) return;
    const { message } = item;
    item.strikes = message.topic === this.forbidden ? MOST_STRIKES : item.strikes + 1;
    if (item.strikes < MOST_STRIKES) return;
    this.forbidden = message.topic;
    this.outbox.fail(message, publishGivenUp(message.topic));
  }

  /**
   * The client would send a publish again after every reconnect, even one over which the broker ends the
   * connection. A session that outlives its connection should finish what it began at QoS 2, or the
   * broker may take a later message with that packet id for a repeat, so there it gets a few more tries.
   */
  private recallExpired(): void {
    const { api } = this.session.client;
    // An ended client has closed its store, which throws if it is used.
    if (api.disconnected) return;
    for (const { message, options, packetId, strikes } of this.unanswered) {
      if (!message.settled || packetId === undefined) continue;
      const mustFinish = options!.qos === 2 && api.options?.clean === false && strikes < MOST_STRIKES;
      if (!mustFinish) api.removeOutgoingMessage?.(packetId);
    }
  }
}
