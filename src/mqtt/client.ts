import type { IClientPublishOptions, IClientSubscribeOptions, MqttClient } from 'mqtt';
import type { Body } from '../core/delivery';
import { toError } from '../core/events';
import { isObject } from '../util/check';
import { type Handlers, listen } from '../util/listen';
import { callSafely, isThenable, noop, within } from '../util/promises';
import { Internals } from './internals';
import type { MinimalMqttClient } from './options';

/** How long to wait for an answer that we can do without, such as one to an UNSUBSCRIBE while closing. */
export const GOODBYE_MS = 1000;

/** The public API of `mqtt`, of which a client may lack all but the essential methods. */
type PublicApi = Partial<MqttClient> & Pick<MqttClient, keyof MinimalMqttClient>;

/** The last of them is the callback. */
const PUBLISH_PARAMETERS = 4;

const byClient = new WeakMap<object, Client>();

/**
 * Calls an MQTT client, which may be `mqtt`'s own, an older one, a wrapper or a mock. Each method calls its
 * callback at least once unless the client loses the request, and none throws.
 */
export class Client {
  readonly internals: Internals;
  /** Whether it has been seen to exchange packets, as a wrapper of a real client does and a mock doesn't. */
  sawPackets = false;
  /** Whether it has answered a SUBSCRIBE as only `mqtt` 5 does, with the packet. */
  private gaveSuback = false;
  /** Whether it has answered any SUBSCRIBE with a grant. */
  private gaveGrant = false;
  /** Whether a SUBSCRIBE has failed before the first grant. */
  private failedEarly = false;

  private constructor(readonly api: PublicApi) {
    this.internals = new Internals(api);
  }

  /** Engines that share a client get the same object. */
  static of(client: MinimalMqttClient): Client {
    if (!byClient.has(client)) byClient.set(client, new Client(client as PublicApi));
    return byClient.get(client)!;
  }

  /** Adds listeners, and returns a function that removes them, or silences them if the client can't. */
  listen(handlers: Handlers): () => void {
    if (this.internals.recognised) return listen(this.api, handlers);
    let active = true;
    const entries = Object.entries(handlers).map(([event, handler]) => [
      event,
      (...args: never[]) => active && handler(...args),
    ]);
    const detach = listen(this.api, Object.fromEntries(entries) as Handlers);
    return () => {
      active = false;
      detach();
    };
  }

  /** Gives the packet id at QoS 1 and 2, if the client tells it. */
  publish(
    topic: string,
    body: Body,
    options: IClientPublishOptions,
    onAnswer: (error?: Error) => void,
  ): number | undefined {
    const { api } = this;
    try {
      const before = options.qos === 0 ? undefined : api.getLastMessageId?.();
      if (this.internals.recognised) {
        api.publish(topic, body, options, onAnswer);
      } else {
        // graphql-mqtt-subscriptions always passes a Buffer, and never a callback.
        const result: unknown = api.publish(topic, Buffer.from(body), { ...options }, onAnswer);
        if (isThenable(result))
          result.then(
            () => onAnswer(),
            (error) => onAnswer(toError(error)),
          );
        else if (!this.answersPublish(options)) onAnswer();
      }
      const after = options.qos === 0 ? undefined : api.getLastMessageId?.();
      return after === before ? undefined : after;
    } catch (error) {
      onAnswer(toError(error));
      return undefined;
    }
  }

  /** `onAnswer` gets the granted QoS, the code of a refusal, or an error. Gives the packet id, if the client tells it. */
  subscribe(
    filter: string,
    options: IClientSubscribeOptions,
    onAnswer: (answer: number | Error) => void,
  ): number | undefined {
    const { api } = this;
    const failed = (error: unknown): void => onAnswer(toError(error));
    const answered = (error: Error | null, granted?: Array<{ qos: number }>, packet?: unknown): void => {
      this.gaveSuback ||= isObject(packet) && packet.cmd === 'suback';
      this.gaveGrant ||= !error && Boolean(granted?.length);
      onAnswer(error ?? granted?.[0]?.qos ?? options.qos);
    };
    // `mqtt` grants nothing, and sends nothing, for a filter that it remembers. Only a SUBSCRIBE brings the
    // retained messages, so it is asked again in the form that makes it send one.
    const answeredOrSkipped: typeof answered = (error, granted, packet) => {
      const skipped = !error && granted?.length === 0 && this.sawPackets;
      if (skipped && !this.gaveGrant && this.failedEarly) {
        // Its version is still unknown, and what it remembers was never granted. Every version can forget.
        return this.unsubscribe(filter, () =>
          callSafely(() => api.subscribe(filter, options, answered), failed),
        );
      }
      this.failedEarly ||= Boolean(error);
      if (!skipped || !this.gaveSuback || filter === 'resubscribe') return answered(error, granted, packet);
      const forced = Object.assign({ [filter]: options }, { resubscribe: true });
      callSafely(() => api.subscribe(forced, options, answered), failed);
    };
    const before = api.getLastMessageId?.();
    callSafely(() => {
      const result: unknown = api.subscribe(filter, options, answeredOrSkipped);
      return isThenable(result) && result.then((granted) => answered(null, granted as never));
    }, failed);
    const after = api.getLastMessageId?.();
    return after === before ? undefined : after;
  }

  /** `onAnswer` hears whether the broker is taken to have let go of the filter. */
  unsubscribe(filter: string, onAnswer: (released: boolean) => void): void {
    const { api } = this;
    const failed = (): void => onAnswer(false);
    if (this.internals.recognised) {
      callSafely(() => api.unsubscribe(filter, (_, packet) => onAnswer(packet !== undefined)), failed);
    } else if (this.sawPackets) {
      // A wrapper may not pass the callback on.
      const answer = new Promise<void>((resolve) =>
        callSafely(() => api.unsubscribe(filter, (error) => resolve(onAnswer(!error))), failed),
      );
      void within(GOODBYE_MS, answer).then((inTime) => inTime || onAnswer(true));
    } else {
      callSafely(() => api.unsubscribe(filter), failed);
      onAnswer(true);
    }
  }

  /** Ends the client, in a bounded time. */
  async end(force: boolean): Promise<void> {
    const { api, internals } = this;
    // An error that came after this would otherwise be thrown.
    api.on('error', noop);
    const ended = new Promise<void>((resolve) => {
      callSafely(
        () => api.end?.(force, () => resolve()),
        () => resolve(),
      );
    });
    if (api.end && (internals.recognised || this.sawPackets)) await within(GOODBYE_MS, ended);
    internals.socket?.destroy();
  }

  /**
   * Whether an unrecognised client's `publish` will call back. One that declares the callback will. At QoS 1 and 2,
   * where a publish must not be confirmed too early, so will one that may be passing all its arguments on.
   */
  private answersPublish({ qos }: IClientPublishOptions): boolean {
    const { length } = this.api.publish;
    if (length >= PUBLISH_PARAMETERS) return true;
    if (qos === 0 || length === PUBLISH_PARAMETERS - 1) return false;
    return this.sawPackets || (length <= 1 && !('mock' in this.api.publish));
  }
}
