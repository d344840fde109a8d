import { closedError } from '../errors';
import { rejected } from '../util/promises';
import { type Body, createDelivery, type Delivery, type MessageMeta, type Position } from './delivery';
import type { Hub } from './hub';
import type { Route, RouteOwner, Subscription } from './route';
import type { RouteSink } from './sink';
import type { TopicLog } from './transport';

/**
 * A topic on which engines talk to each other. Its bodies are plain text that no serializer sees, and its route shows
 * in neither `stats` nor the events about gaps. A subclass may add the optional methods of `RouteOwner`.
 */
export class InternalTopic implements RouteOwner {
  routes = 0;
  subscriptions = 0;

  /** With a log from `Transport.createLog` the topic is durable, and its subscribers must be `Follower`s. */
  constructor(
    private readonly hub: Hub,
    /** It starts with `INTERNAL_TOPIC_PREFIX`. */
    readonly name: string,
    readonly history?: TopicLog,
  ) {}

  /** Sends text to the subscribers on every server. It fails as the engine's `publish` does. */
  publish(text: string, { reportsFailure = true } = {}): Promise<void> {
    const { hub } = this;
    try {
      if (hub.closed) throw closedError();
      const message = hub.publishes.accept(this.name, text);
      message.reportsFailure = reportsFailure && !hub.reporter.insideOnEvent;
      hub.send(message, this.history);
      return message.promise;
    } catch (error) {
      return reportsFailure ? hub.rejectCall(error, this.name) : rejected(error);
    }
  }

  /** The topic's route. A new one is subscribed at the server, so the caller must `subscribe` next. */
  open(): Route {
    return this.hub.routeFor(this.name, this.history ? 'durable' : 'plain', this);
  }

  subscribe(sink: RouteSink): Subscription {
    const subscription = this.hub.attach(this.open(), sink);
    this.hub.transport.join?.(subscription, this.name, undefined);
    return subscription;
  }

  decode(body: Body, meta: MessageMeta, position?: Position, previous?: Position): Delivery {
    return createDelivery(body.toString(), meta, Buffer.byteLength(body), position, previous);
  }
}
