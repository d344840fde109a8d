// The one way by which iterators and listeners get onto their topics' routes.
import type { Hub } from '../core/hub';
import type { Sink, SubscriptionHandle } from '../core/sink';
import { CursorSet } from '../durable/cursor-set';
import { Follower } from '../durable/follower';
import { closedError } from '../errors';
import type { SubscriptionSpec } from './spec';
import { TopicGroup } from './topic-group';

/** Stands for the second mention of a durable topic, whose messages come once however often it is listed. */
const REPEATED_TOPIC: SubscriptionHandle = { confirmed: true, topics: [], sinks: [], leave() {} };

/** Subscribes a sink to some topics. Throws on misuse, on a bad cursor, and once the engine is closed. */
export function subscribe(
  hub: Hub,
  triggers: readonly unknown[],
  spec: SubscriptionSpec,
  sink: Sink,
  cursors = cursorSetFor(hub, triggers, spec),
): SubscriptionHandle {
  if (triggers.length === 1) return attach(hub, triggers[0], spec, sink, cursors);
  return new TopicGroup(hub, sink, triggers, (trigger) => attach(hub, trigger, spec, sink, cursors));
}

/** What keeps track of a subscription's cursor, if it may have one. Throws `INVALID_CURSOR`. */
export function cursorSetFor(
  hub: Hub,
  triggers: readonly unknown[],
  spec: SubscriptionSpec,
): CursorSet | undefined {
  if (!hub.transport.durable && spec.after === undefined) return undefined;
  // Only `filter` and `map` are shown a cursor that covers several topics. A whole stream yields nothing before it is
  // known that none of its topics has lost its beginning.
  const combines = triggers.length > 1 && (spec.isWhole || (spec.filter ?? spec.map) !== undefined);
  return new CursorSet(spec.after, triggers.length, combines);
}

function attach(
  hub: Hub,
  trigger: unknown,
  spec: SubscriptionSpec,
  sink: Sink,
  cursors: CursorSet | undefined,
): SubscriptionHandle {
  const { transport } = hub;
  // The sign of a loss may be on any message, so the index must keep none from a whole stream.
  const match = spec.isWhole ? undefined : spec.match;
  const topic = hub.resolve(trigger, spec.options);
  if (hub.closed) throw closedError();
  const isPattern = transport.isPattern?.(topic) ?? spec.pattern;
  const isDurable = !isPattern && hub.isDurable(topic);
  if (isDurable && cursors?.skipRepeat(topic)) return REPEATED_TOPIC;
  // This throws on a bad cursor, so it comes before anything is subscribed.
  const start = cursors?.add(topic, isDurable);

  if (isDurable) {
    const route = hub.routeFor(topic, 'durable');
    if (start && spec.isResumed) route.hasResumingClient = true;
    return hub.attach(
      route,
      new Follower(route, sink, cursors!, start, match !== undefined, spec.isWhole),
      match,
    );
  }
  const subscription = hub.attach(hub.routeFor(topic, isPattern ? 'pattern' : 'plain'), sink, match);
  transport.join?.(subscription, trigger, spec.options);
  return subscription;
}
