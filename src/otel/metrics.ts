import * as api from '@opentelemetry/api';
import type { PubSubStats } from '../core/stats';
import type { TracedEngine } from '../core/tracing';

/** The name of our tracer and meter. */
export const SCOPE = 'graphql-redis-pubsub';

interface Instrument {
  readonly name: string;
  readonly kind: 'Counter' | 'UpDownCounter';
  readonly unit: string;
  readonly description: string;
  readonly attributes?: api.Attributes;
}

/** A value has the name that the messaging conventions give it, if they have one. None has a topic as an attribute. */
const INSTRUMENTS: Record<keyof PubSubStats, Instrument> = {
  published: {
    name: 'messaging.client.sent.messages',
    kind: 'Counter',
    unit: '{message}',
    description: 'Publishes that were confirmed',
    attributes: { 'messaging.operation.name': 'publish' },
  },
  received: {
    name: 'messaging.client.consumed.messages',
    kind: 'Counter',
    unit: '{message}',
    description: 'Messages received, however many subscribers got each',
    attributes: { 'messaging.operation.name': 'process' },
  },
  dropped: own('dropped', 'Counter', '{message}', 'Messages lost to overflow'),
  historyLost: own(
    'history_lost',
    'Counter',
    '{loss}',
    'Times that history lacked what a subscriber had missed',
  ),
  connected: own('connected', 'UpDownCounter', '{engine}', '1 while the engine can publish and subscribe'),
  subscriptions: own('subscriptions', 'UpDownCounter', '{subscription}', 'Listeners and iterators, by topic'),
  topics: own('topics', 'UpDownCounter', '{topic}', 'Topics and patterns that are subscribed'),
  queued: own('queued', 'UpDownCounter', '{message}', 'Unread messages in all iterators'),
  pending: own('pending', 'UpDownCounter', '{message}', 'Publishes that are not confirmed yet'),
  pendingBytes: own(
    'pending_size',
    'UpDownCounter',
    'By',
    'The size of the publishes that are not confirmed yet',
  ),
};

/** Reports an engine's `stats()` at each collection, until the returned function is called. */
export function observeStats(engine: TracedEngine, common: api.Attributes): (() => void) | undefined {
  if (!api.metrics) {
    api.diag.warn('graphql-redis-pubsub: metrics need version 1.3 or later of @opentelemetry/api');
    return undefined;
  }
  const meter = api.metrics.getMeter(SCOPE);
  const observed = Object.entries(INSTRUMENTS).map(
    ([stat, { name, kind, unit, description, attributes }]) => ({
      stat: stat as keyof PubSubStats,
      attributes: { ...common, ...attributes },
      observable: meter[`createObservable${kind}`](name, { unit, description, valueType: api.ValueType.INT }),
    }),
  );
  const observables = observed.map(({ observable }) => observable);
  const collect = (result: api.BatchObservableResult): void => {
    const stats = engine.stats();
    for (const { stat, observable, attributes } of observed)
      result.observe(observable, Number(stats[stat]), attributes);
  };
  meter.addBatchObservableCallback(collect, observables);
  return () => meter.removeBatchObservableCallback(collect, observables);
}

function own(name: string, kind: Instrument['kind'], unit: string, description: string): Instrument {
  return { name: `graphql_redis_pubsub.${name}`, kind, unit, description };
}
