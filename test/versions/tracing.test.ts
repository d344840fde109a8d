// The tests in test/otel use more of @opentelemetry/api than its lowest version has. This one runs on that version too.
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { expect, test } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { openTelemetry } from '../../src/otel';
import { started, watched } from '../redis/faults/rig';
import { listen } from '../support/messages';

test('a trace continues from a publish to its subscriber', async () => {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  const server = await started(startRedis());
  const { pubsub, errors } = watched({ connection: server.url, tracing: openTelemetry() });
  const listener = await listen(pubsub, 'news');
  await pubsub.publish('news', { text: 'hello' });
  expect(await listener.got(1)).toEqual([{ text: 'hello' }]);
  await until(() => exporter.getFinishedSpans().length === 2, 'a span for each side');
  const [one, other] = exporter.getFinishedSpans();
  expect(one.spanContext().traceId).toBe(other.spanContext().traceId);
  expect(errors()).toEqual([]);
});
