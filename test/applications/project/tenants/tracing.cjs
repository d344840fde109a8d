// Loaded with --require, before the application. Spans stay in memory, and no resource detector runs.
const { getNodeAutoInstrumentations } = require('@opentelemetry/auto-instrumentations-node');
const { registerInstrumentations } = require('@opentelemetry/instrumentation');
const {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} = require('@opentelemetry/sdk-trace-node');

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
registerInstrumentations({ instrumentations: getNodeAutoInstrumentations() });

/** The commands that the instrumentation of ioredis has seen finish. */
exports.redisSpans = () =>
  exporter
    .getFinishedSpans()
    .filter((span) => span.instrumentationScope.name === '@opentelemetry/instrumentation-ioredis')
    .map((span) => ({ command: span.name.toLowerCase(), traceId: span.spanContext().traceId }));
