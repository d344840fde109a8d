// Runs a live query under OpenTelemetry's instrumentation of graphql, and prints what came of it.
const { registerInstrumentations } = require('@opentelemetry/instrumentation');
const { GraphQLInstrumentation } = require('@opentelemetry/instrumentation-graphql');
const {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} = require('@opentelemetry/sdk-trace-node');

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
registerInstrumentations({ instrumentations: [new GraphQLInstrumentation()] });

const { buildSchema } = require('graphql');
const { until } = require('../../devkit/until');
const { MemoryPubSub } = require('../../src');
const { createLive, liveTypeDefs } = require('../../src/live');
const { serveInMemory } = require('../server/memory-transport');

async function run(scope) {
  let version = 0;
  const schema = buildSchema(`${liveTypeDefs} type Row { id: ID version: Int } type Query { rows: [Row] }`);
  schema.getType('Query').getFields().rows.resolve = () => [{ key: 'k', version }];
  schema.getType('Row').getFields().id.resolve = async ({ key }) => key;
  const live = createLive(new MemoryPubSub(), { throttle: 0 });
  const { request } = serveInMemory({ schema, live, scope, context: () => ({}) });
  exporter.reset();
  const { messages } = await request({ query: 'query @live { rows { version } }' });
  await until(() => messages.length === 1);
  version++;
  await live.invalidate('Row:k');
  await until(() => messages.length === 2);
  return { messages, executions: exporter.getFinishedSpans().filter(({ name }) => name === 'query').length };
}

void run().then(async (alone) => console.log(JSON.stringify({ alone, shared: await run(() => 'tenant') })));
