import type { IClientPublishOptions, Packet } from 'mqtt';
import { toError } from '../core/events';
import { isInternalTopic } from '../core/reserved-names';
import type { PendingPublishes } from '../core/pending-publishes';
import type { Outgoing } from '../core/outgoing';
import { PubSubError } from '../errors';
import { withoutContext } from '../util/async-context';
import { Queue } from '../util/queue';
import { coalesced, nextTick } from '../util/timers';
import {
  BAD_CREDENTIALS_REASON,
  endedError,
  isRefusal,
  publishGivenUp,
  publishRefused,
  reasonOf,
} from './errors';
import type { PublishOptionsResolver } from './options';
import { resolveOptions } from './resolve-options';
import { MAX_SOLO_DISCONNECTS } from './send-lock';
import type { MqttSession, SessionObserver } from './session';
import { whyInvalidTopic } from './topics';

/**
 * The limits on unanswered publishes at QoS 0, 1 and 2, unless the broker sets a lower one. After a reconnect the
 * client resends them one at a time, and Mosquitto accepts only 20 at QoS 2.
 */
const MAX_UNANSWERED_BY_QOS = [Infinity, 1000, 20];
const AT_MOST_ONCE: IClientPublishOptions = { qos: 0 };
const AT_LEAST_ONCE: IClientPublishOptions = { qos: 1 };

interface PendingPublish {
  readonly message: Outgoing;
  /** This is unset until `publishOptions` has returned its result. */
  options: IClientPublishOptions | undefined;
  packetId: number | undefined;
  /** How many connections have ended while this was the only publish that the client was resending. */
  soloDisconnects: number;
}

/** Hands publishes to the client in order, and only as fast as the connection and the broker take them. */
export class MqttPublisher implements SessionObserver {
  private readonly waiting = new Queue<PendingPublish>();
  private readonly unanswered = new Set<PendingPublish>();
  /** At QoS 0, the publish that the socket has yet to take. */
  private writing: PendingPublish | undefined;
  /** The topic of the last publish that was given up. Another one to it gets a single try. */
  private forbiddenTopic: string | undefined;
  private stopWatchingResends: (() => void) | undefined;
  readonly schedule = coalesced(nextTick, () => this.flush());

  constructor(
    private readonly publishes: PendingPublishes,
    private readonly session: MqttSession,
    private readonly prefix: string,
    private readonly optionsFor: PublishOptionsResolver | undefined,
  ) {
    session.observers.push(this);
    session.listen({ reconnect: () => this.cancelSettledResends() });
  }

  publish(message: Outgoing): void {
    const { payload } = message;
    const { publishes, optionsFor } = this;
    const fault = whyInvalidTopic(message.topic, this.prefix);
    if (fault) return nextTick(() => publishes.fail(message, publishRefused(message.topic, fault)));
    const item: PendingPublish = { message, options: AT_MOST_ONCE, packetId: undefined, soloDisconnects: 0 };
    this.waiting.push(item);
    this.schedule();
    // The engine's own messages must be confirmed by the broker, and are none of the application's business.
    if (isInternalTopic(message.topic)) return void (item.options = AT_LEAST_ONCE);
    if (!optionsFor) return;
    item.options = resolveOptions<IClientPublishOptions>(
      'publishOptions',
      () => optionsFor(message.topic, payload),
      (options) => {
        item.options = options;
        this.schedule();
      },
      (error) => publishes.fail(message, toError(error)),
    );
    // If the message fails or times out before its options are known, the publishes behind it must go on.
    if (!item.options) message.promise.catch(() => this.schedule());
  }

  onConnected(): void {
    this.stopWatchingResends?.();
    this.stopWatchingResends = undefined;
    this.schedule();
  }

  onDisconnected(): void {
    if (this.writing) this.answered(this.writing, new Error('The connection was lost'));
    if (this.unanswered.size > 0) this.stopWatchingResends ??= this.watchResends();
  }

  onUnavailable(): void {
    const reason = this.session.ended
      ? endedError(this.session.lastError)
      : new PubSubError('PUBLISH_REFUSED', BAD_CREDENTIALS_REASON);
    for (const { message } of this.unanswered) this.publishes.abandon(message, reason);
    this.schedule();
  }

  close(): void {
    this.stopWatchingResends?.();
    this.cancelSettledResends();
    this.waiting.clear();
  }

  private flush(): void {
    const { waiting, session, publishes } = this;
    if (!session.client.internals.recognised) this.forgetExpired();
    for (let item; (item = waiting.first); waiting.shift()) {
      const { message, options } = item;
      if (message.settled) continue;
      const { ended, credentialsError } = session;
      if (ended) publishes.fail(message, endedError(session.lastError));
      else if (credentialsError)
        publishes.fail(message, publishRefused(message.topic, BAD_CREDENTIALS_REASON, credentialsError));
      else if (options && session.up && this.hasRoom(options.qos!)) this.send(item, options);
      else return;
    }
  }

  /** Frees the slots of publishes that have timed out, because an unrecognised client may never call back. */
  private forgetExpired(): void {
    if (this.writing?.message.settled) this.writing = undefined;
    for (const item of this.unanswered) {
      if (!item.message.settled) return;
      if (item.packetId === undefined) this.unanswered.delete(item);
    }
  }

  private hasRoom(qos: number): boolean {
    if (this.writing || this.session.sendLock.holder) return false;
    const granted = this.session.client.api.serverProperties?.receiveMaximum ?? Infinity;
    return qos === 0 || this.unanswered.size < Math.min(MAX_UNANSWERED_BY_QOS[qos]!, granted);
  }

  private send(item: PendingPublish, options: IClientPublishOptions): void {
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

  private answered(item: PendingPublish, error: Error | undefined): void {
    const { message } = item;
    if (this.writing === item) this.writing = undefined;
    else this.unanswered.delete(item);
    if (!error && item.options!.qos !== 0 && message.topic === this.forbiddenTopic)
      this.forbiddenTopic = undefined;
    if (this.waiting.size > 1 || this.waiting.first !== item) this.schedule();
    if (!error) this.publishes.confirm(message);
    else if (isRefusal(error))
      this.publishes.fail(message, publishRefused(message.topic, reasonOf(error), error));
    else
      this.publishes.abandon(
        message,
        new PubSubError('PUBLISH_TIMEOUT', 'The MQTT client failed', { cause: error }),
      );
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
        if (resent !== undefined && !this.session.closedByHeartbeat) this.recordDisconnect(resent);
        resent = undefined;
      },
    });
  }

  private recordDisconnect(packetId: number): void {
    const item = [...this.unanswered].find((candidate) => candidate.packetId === packetId);
    if (!item) return;
    const { message } = item;
    item.soloDisconnects =
      message.topic === this.forbiddenTopic ? MAX_SOLO_DISCONNECTS : item.soloDisconnects + 1;
    if (item.soloDisconnects < MAX_SOLO_DISCONNECTS) return;
    this.forbiddenTopic = message.topic;
    this.publishes.fail(message, publishGivenUp(message.topic));
  }

  /**
   * Removes publishes that have already failed from the client's store. Otherwise the client would resend them after
   * every reconnect, even one that makes the broker disconnect.
   *
   * A QoS 2 publish in a persistent session gets a few more tries. If it were left unfinished, the broker might
   * mistake a later message with the same packet id for a repeat.
   */
  private cancelSettledResends(): void {
    const { api } = this.session.client;
    // An ended client has closed its store, which throws if it is used.
    if (api.disconnected) return;
    for (const { message, options, packetId, soloDisconnects } of this.unanswered) {
      if (!message.settled || packetId === undefined) continue;
      const mustFinish =
        options!.qos === 2 && api.options?.clean === false && soloDisconnects < MAX_SOLO_DISCONNECTS;
      if (!mustFinish) api.removeOutgoingMessage?.(packetId);
    }
  }
}
