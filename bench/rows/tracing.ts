import { fromRedisPubSub, on, type Open, ours } from '../engines';
import type { Row } from '../harness/row';
import type { Message } from '../workloads/message';
import { stream } from '../workloads/stream';

let isRegistered = false;

/** Our engine with tracing, under OpenTelemetry's SDK with a sampler that is asked about each trace and takes none. */
const unsampled: Open = async (connection) => {
  const { RedisPubSub, withFilter } = await import('graphql-redis-pubsub');
  const { openTelemetry } = await import('graphql-redis-pubsub/otel');
  const sdk = await import('@opentelemetry/sdk-trace-node');
  if (!isRegistered) {
    const sampler = new sdk.ParentBasedSampler({ root: new sdk.TraceIdRatioBasedSampler(0) });
    new sdk.NodeTracerProvider({ sampler }).register();
    isRegistered = true;
  }
  const pubsub = new RedisPubSub<Record<string, Message>>({ connection, tracing: openTelemetry() });
  return fromRedisPubSub(pubsub, withFilter);
};

const burst = stream({ iterators: 1, inFlight: 100 });

/** What tracing costs the messages that aren't sampled. */
export const tracingRows: Row[] = [
  {
    name: 'tracing-unsampled',
    title: '100 publishes in flight, with tracing on and nothing sampled, against none',
    unit: 'messages/s',
    baseline: 'untraced',
    must: 0.7,
    contenders: { ours: on(unsampled, burst), untraced: on(ours, burst) },
  },
];
