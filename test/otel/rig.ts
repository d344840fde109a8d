import { context, metrics, propagation, trace } from '@opentelemetry/api';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  type ReadableSpan,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { onTestFinished } from 'vitest';
import { until } from '../../devkit/until';

/** Registers OpenTelemetry's SDK with an in-memory exporter, until the test ends. */
export function startSdk({
  spanProcessors = [],
  ...config
}: ConstructorParameters<typeof NodeTracerProvider>[0] = {}) {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({
    ...config,
    spanProcessors: [new SimpleSpanProcessor(exporter), ...spanProcessors],
  }).register();
  onTestFinished(() => {
    for (const api of [trace, context, propagation, metrics]) api.disable();
  });
  const all = () => exporter.getFinishedSpans();
  return {
    all,
    /** Waits until this many spans of a name have ended, and gives all of that name. */
    async named(name: string, count = 1): Promise<ReadableSpan[]> {
      const found = () => all().filter((span) => span.name === name);
      await until(() => found().length >= count, `${count} spans named ${name}`);
      return found();
    },
  };
}

/** Closes an engine when the test ends. */
export function closing<T extends { close(): unknown }>(pubsub: T): T {
  onTestFinished(async () => {
    await pubsub.close();
  });
  return pubsub;
}

export const idOf = (span: ReadableSpan | undefined) => span!.spanContext().spanId;
export const parentOf = (span: ReadableSpan | undefined) => span!.parentSpanContext?.spanId;
export const activeSpan = () => trace.getSpanContext(context.active());

/** Calls `task` in a new span, which ends when it has settled. */
export const inSpan = <T>(name: string, task: () => T) =>
  trace.getTracer('test').startActiveSpan(name, async (span) => {
    try {
      return await task();
    } finally {
      span.end();
    }
  });

/** Everything that an exporter could send of some spans. */
export const textOf = (spans: ReadableSpan[]) =>
  JSON.stringify(
    spans.map(({ name, attributes, events, links, status }) => [name, attributes, events, links, status]),
  );
