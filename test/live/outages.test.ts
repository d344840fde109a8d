// Live queries while Redis is away, and when it has lost what it held.
import { describe, expect, onTestFinished, test } from 'vitest';
import { startBroker } from '../../devkit/mqtt-broker';
import { until } from '../../devkit/until';
import { createLive } from '../../src/live';
import { MQTTPubSub } from '../../src/mqtt';
import { cutOff } from '../redis/faults/revocation-rig';
import { serverAndRelay, started, watched } from '../redis/faults/rig';
import { serveInMemory } from '../server/memory-transport';
import { answered, endsOn, schemaOf, serve, showsTitles, TRANSPORTS } from './rig';

const OTHER = 'query @live { issue(id: 3) { title } }';

/** The server's engine reaches Redis through the relay, and the writer's directly, or the other way round. */
async function fleet(transport = 'WebSocket', relayedOne = 'server') {
  const { server, relay, direct, relayed } = await serverAndRelay();
  const far = watched({ connection: relayed, publishTimeout: 300 });
  const near = watched({ connection: direct });
  const engines = relayedOne === 'server' ? [far.pubsub, near.pubsub] : [near.pubsub, far.pubsub];
  return { server, cutOff: () => cutOff(far, relay), ...(await serve({}, { engines, transport })) };
}

describe.each(TRANSPORTS)('over %s', (transport) => {
  test('what is invalidated during an outage runs again afterwards, and nothing else does', async () => {
    const { cutOff, db, open, rename } = await fleet(transport);
    const client = open('query @live { issues(first: 2) { title } }');
    await answered(client, open(OTHER));
    await rename(2, 'before');
    await showsTitles(client, 'issue 1', 'before');
    const comeBack = await cutOff();
    db.reads = 0;
    await rename(1, 'new');
    comeBack();
    await showsTitles(client, 'new', 'before');
    await rename(2, 'after');
    await showsTitles(client, 'new', 'after');
    expect(db.reads).toBe(2);
  });

  test('after a restart of Redis every query runs again', async () => {
    const { server, db, open } = await fleet(transport);
    const client = await answered(open());
    await server.kill();
    db.issues[0]!.title = 'unannounced';
    await server.start();
    await showsTitles(client, 'unannounced', 'issue 2', 'issue 3');
  });
});

test('a query that starts during an outage is answered, and runs again when Redis is back', async () => {
  const { cutOff, open, rename } = await fleet();
  const comeBack = await cutOff();
  const client = await answered(open());
  await rename(1, 'new');
  comeBack();
  await showsTitles(client, 'new', 'issue 2', 'issue 3');
});

test('an invalidation that rejects is sent when Redis is back', async () => {
  const { cutOff, open, rename } = await fleet('WebSocket', 'writer');
  const client = await answered(open());
  const comeBack = await cutOff();
  await expect(rename(1, 'new')).rejects.toMatchObject({ code: 'PUBLISH_TIMEOUT' });
  comeBack();
  await showsTitles(client, 'new', 'issue 2', 'issue 3');
});

test('a flush is noticed although it has taken the only invalidation that there ever was', async () => {
  const { server, cutOff, open, rename } = await fleet();
  const client = await answered(open());
  const comeBack = await cutOff();
  await rename(1, 'new');
  await server.call('FLUSHALL');
  comeBack();
  await showsTitles(client, 'new', 'issue 2', 'issue 3');
});

test('a message that cannot be read makes every query run again', async () => {
  const { server, db, open } = await fleet();
  const client = await answered(open());
  db.issues[0]!.title = 'new';
  await server.call('PUBLISH', '__durable:1:engine:invalidations', '{"v":2}');
  await showsTitles(client, 'new', 'issue 2', 'issue 3');
});

test('nothing is on Redis until it is used, and a server that may not listen says so', async () => {
  const { server, open } = await fleet();
  expect([await server.call('KEYS', '*'), await server.call('PUBSUB', 'CHANNELS')]).toEqual([[], []]);
  await server.call('ACL', 'SETUSER', 'default', 'resetchannels');
  const { results } = await open().ended();
  expect(results.at(-1).errors[0].extensions.code).toBe('SUBSCRIBE_REFUSED');
});

test('after a flush, 10,000 queries run again at a bounded rate', { timeout: 60_000 }, async () => {
  const count = 10_000;
  const { server, relay, direct, relayed } = await serverAndRelay();
  const engine = watched({ connection: relayed });
  const writer = createLive(watched({ connection: direct }).pubsub);
  let version = 0;
  const times: number[] = [];
  const schema = schemaOf('type Row { id: ID version: Int } type Query { row(id: ID): Row }', {
    Query: { row: (_, { id }) => (times.push(performance.now()), { id, version }) },
  });
  const transport = serveInMemory({ schema, live: createLive(engine.pubsub), scope: () => 'tenant' });
  onTestFinished(() => transport.server.dispose());
  // Each execution serves two queries.
  const query = 'query ($id: ID) @live { row(id: $id) { version } }';
  const sockets = await Promise.all(
    Array.from({ length: count }, (_, id) => transport.request({ query, variables: { id: id >> 1 } })),
  );
  await until(() => sockets.every(({ messages }) => messages.length === 1), 'the first results', 30_000);

  times.length = 0;
  await writer.invalidate('Row:7');
  await until(() => times.length > 0);
  expect(times).toHaveLength(1);

  const comeBack = await cutOff(engine, relay);
  version++;
  await writer.invalidate('Query.row');
  await server.call('FLUSHALL');
  times.length = 0;
  comeBack();
  await until(() => sockets.every(({ messages }) => messages.length === 2), 'the second results', 50_000);
  expect(new Set(sockets.map(({ messages }) => messages[1]))).toEqual(
    new Set(['next {"data":{"row":{"version":1}}}']),
  );
  for (let index = 1200; index < times.length; index++)
    expect(times[index]! - times[index - 1200]!).toBeGreaterThan(1000);
});

test('invalidations cross an MQTT broker', async () => {
  const broker = await started(startBroker());
  const engines = [0, 1].map(() => new MQTTPubSub({ brokerUrl: broker.url }));
  const { open, rename } = await serve({}, { engines });
  const client = await answered(open(OTHER));
  await rename(3, 'new');
  await endsOn(client, { data: { issue: { title: 'new' } } });
});
