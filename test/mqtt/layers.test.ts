import DataLoader from 'dataloader';
import { buildSchema, type GraphQLObjectType, parse, subscribe as plainSubscribe } from 'graphql';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { type Broker, startBroker } from '../../devkit/mqtt-broker';
import { createSubscribe } from '../../src/execution';
import { createLoaders } from '../../src/loaders';
import { MQTTPubSub } from '../../src/mqtt';
import { publishAll, range, take } from '../support/messages';

/** This many subscribers make a fan-out yield to the event loop before it reaches the second operation. */
const SUBSCRIBERS = 600;
const TYPES = `
  type Query { unused: Int }
  type Subscription { reading(filter: String!): Reading }
  type Reading { celsius: Int, device: String, gateway: String }
`;

let broker: Broker;
beforeAll(async () => void (broker = await startBroker()));
afterAll(() => broker?.stop());

const reading = (celsius: number) => ({ celsius, deviceId: 1, gatewayId: 2 });
const scope = ({ tenant }) => tenant;

function engine(options = {}) {
  const pubsub = new MQTTPubSub({ brokerUrl: broker.url, ...options });
  onTestFinished(async () => {
    await pubsub.close({ endIterators: true });
  });
  return pubsub;
}

/** A GraphQL server that counts its executions and its loaders' batches. */
function startServer(subscribe, { lazy = false } = {}) {
  const pubsub = engine();
  const names = { 1: 'oven', 2: 'hub' };
  const executed: string[] = [];
  const batches: number[][] = [];
  const findNames = async (ids: readonly number[]) => {
    batches.push(ids.toSorted((a, b) => a - b));
    return ids.map((id) => names[id]);
  };
  const loaders = createLoaders({ name: () => new DataLoader(findNames) }, { scope });

  const schema = buildSchema(TYPES);
  Object.assign(schema.getSubscriptionType()!.getFields().reading, {
    async subscribe(_, { filter }) {
      const iterator = pubsub.asyncIterator(filter);
      if (!lazy) await iterator.ready();
      return iterator;
    },
    resolve(event, _, { tenant }) {
      executed.push(`${tenant}:${event.celsius}`);
      return event;
    },
  });
  const fields = (schema.getType('Reading') as GraphQLObjectType).getFields();
  for (const field of ['device', 'gateway']) {
    fields[field].resolve = (event, _, context, info) =>
      loaders.for(context, info).name.load(event[`${field}Id`]);
  }

  function join(filter: string, selection: string, tenant = 'a') {
    const document = parse(`subscription { reading(filter: "${filter}") { ${selection} } }`);
    return Promise.all(
      range(SUBSCRIBERS).map(() => subscribe({ schema, document, contextValue: { tenant } })),
    );
  }
  return { names, executed, batches, join };
}

async function expectAllToGet(streams, ...readings: object[]) {
  const results = await Promise.all(streams.map((stream) => take(stream, readings.length)));
  expect(results).toEqual(streams.map(() => readings.map((reading) => ({ data: { reading } }))));
}

describe('shared execution', () => {
  it.each(['rooms/1', 'rooms/+', 'rooms/#'])('executes each event on %s once per scope', async (filter) => {
    const { join, executed } = startServer(createSubscribe({ scope }));
    const streams = [...(await join(filter, 'celsius', 'a')), ...(await join(filter, 'celsius', 'b'))];
    await publishAll(engine(), 'rooms/1', [20, 21, 21].map(reading));
    await expectAllToGet(streams, { celsius: 20 }, { celsius: 21 }, { celsius: 21 });
    expect(executed.toSorted()).toEqual(['a:20', 'a:21', 'a:21', 'b:20', 'b:21', 'b:21']);
  });

  it('executes a retained message once for those who begin to read together', async () => {
    const qos1 = { publishOptions: () => ({ qos: 1, retain: true }) };
    await engine(qos1).publish('kept/1', reading(5));
    const { join, executed } = startServer(createSubscribe({ scope }), { lazy: true });
    await expectAllToGet(await join('kept/+', 'celsius'), { celsius: 5 });
    expect(executed).toEqual(['a:5']);
  });
});

describe.each([
  ['separate', () => plainSubscribe, 2 * SUBSCRIBERS],
  ['shared', () => createSubscribe({ scope }), 2],
])('loaders, with %s execution', (_, makeSubscribe, executionsPerEvent) => {
  it.each(['rooms/1', 'rooms/+'])(
    'give one fresh batch per event on %s, across operations',
    async (filter) => {
      const { join, names, batches, executed } = startServer(makeSubscribe());
      const [devices, gateways] = [await join(filter, 'device'), await join(filter, 'gateway')];
      const publisher = engine();
      for (const device of ['oven', 'stove', 'grill']) {
        names[1] = device;
        const seen = [expectAllToGet(devices, { device }), expectAllToGet(gateways, { gateway: 'hub' })];
        await Promise.all([...seen, publisher.publish('rooms/1', reading(20))]);
        expect(batches.splice(0)).toEqual([[1, 2]]);
        expect(executed.splice(0)).toHaveLength(executionsPerEvent);
      }
    },
  );
});
