// A subgraph of ours behind Hive Gateway. Relays stand for the load balancers before the two.
import { createClient as createSseClient } from 'graphql-sse';
import { createClient as createWsClient } from 'graphql-ws';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { startRedis } from '../../devkit/redis-server';
import { startRelay } from '../../devkit/relay';
import { until } from '../../devkit/until';
import { RedisPubSub } from '../../src';
import { DRAINED, type Examples, type Instance } from './examples';
import { notesOf, sinkInto } from './http-clients';

const RECONNECT_MS = 30_000;

export function testFederation(examples: () => Examples) {
  /** Starts two instances of a host. `deploy` sends new connections to the second, and drains the first. */
  async function startPair(name: string, redisUrl: string, env = {}) {
    const start = () => examples().startHost(name, redisUrl, env);
    const [old, next] = await Promise.all([start(), start()]);
    const addressOf = ({ port }: Instance) => ({ host: '127.0.0.1', port });
    const relay = await startRelay(addressOf(old));
    onTestFinished(async () => {
      await Promise.all([relay.stop(), old.stop(), next.stop()]);
    });
    async function deploy() {
      relay.retarget(addressOf(next));
      old.process.signal('SIGTERM');
      await until(() => !old.process.running, `the old ${name} to exit`, RECONNECT_MS);
      expect(await old.output()).toContain(DRAINED);
    }
    return { url: `http://127.0.0.1:${relay.port}/graphql`, old, next, deploy };
  }

  async function setUp(SUBGRAPH_PROTOCOL: string) {
    const redis = await startRedis();
    onTestFinished(() => redis.stop());
    const pubsub = new RedisPubSub({ connection: redis.url, durable: { topics: ['notes.*'] } });
    onTestFinished(async () => {
      await pubsub.close();
    });
    const subgraph = await startPair('subgraph', redis.url);
    const gateway = await startPair('gateway', redis.url, { SUBGRAPH_URL: subgraph.url, SUBGRAPH_PROTOCOL });

    /** Subscribes to a topic that has the name of the user. */
    function subscribe(protocol: string, user: string) {
      const log: unknown[] = [];
      const params = { authorization: user };
      const client =
        protocol === 'ws'
          ? createWsClient({
              url: gateway.url.replace('http', 'ws'),
              webSocketImpl: WebSocket,
              connectionParams: params,
              retryWait: async () => {},
            })
          : createSseClient({ url: gateway.url, headers: params, retry: async () => {} });
      onTestFinished(() => client.dispose());
      client.subscribe({ query: notesOf(user, 'text reader server') }, sinkInto(log));
      return log;
    }

    const logs = { ada: subscribe('ws', 'ada'), grace: subscribe('sse', 'grace') };
    const subscribers = async (user: string) =>
      (await redis.call<any[]>('PUBSUB', 'NUMSUB', `notes.${user}`))[1];

    /** Publishes for both users once they are subscribed, and checks that this is the one thing that each gets. */
    async function expectDelivery(text: string, { port: server }: Instance) {
      for (const [reader, log] of Object.entries(logs)) {
        await until(async () => (await subscribers(reader)) === 1, `${reader} to subscribe`, RECONNECT_MS);
        // The gateway confirms nothing, so this may come before the subgraph has found its place in the history.
        await until(async () => {
          await pubsub.publish(`notes.${reader}`, { text });
          return log.length > 0;
        }, `${reader} to get "${text}"`);
        await pubsub.publish(`notes.${reader}`, { text: 'last' });
        await until(() => log.some((note: any) => note.text !== text), `${reader} to catch up`);
        expect(log.pop()).toEqual({ text: 'last', reader, server });
        for (const note of log.splice(0)) expect(note).toEqual({ text, reader, server });
      }
    }

    async function expectEnd(...entries: unknown[]) {
      for (const log of Object.values(logs)) {
        await until(() => log.includes('end'), 'the subscription to end', RECONNECT_MS);
        expect(log).toEqual([...entries, 'end']);
      }
    }

    return { pubsub, subgraph, gateway, logs, subscribe, expectDelivery, expectEnd };
  }

  test('over WebSockets to the subgraph, clients of both kinds outlast a deploy of each, until revoked', async () => {
    const { pubsub, subgraph, gateway, expectDelivery, expectEnd } = await setUp('ws');
    await expectDelivery('first', subgraph.old);
    await subgraph.deploy();
    await expectDelivery('second', subgraph.next);
    await gateway.deploy();
    await expectDelivery('third', subgraph.next);
    await pubsub.revoke(['user:ada', 'user:grace']);
    await expectEnd('REVOKED');
  });

  test('over WebSockets to the subgraph, clients get what was published while the gateway was reconnecting', async () => {
    const { pubsub, subgraph, logs, expectDelivery } = await setUp('ws');
    await expectDelivery('first', subgraph.old);
    subgraph.next.process.signal('SIGSTOP');
    await subgraph.deploy();
    for (const reader of Object.keys(logs)) await pubsub.publish(`notes.${reader}`, { text: 'meanwhile' });
    subgraph.next.process.signal('SIGCONT');
    for (const [reader, log] of Object.entries(logs)) {
      await until(() => log.length > 0, `${reader} to get the note`, RECONNECT_MS);
      expect(log).toEqual([{ text: 'meanwhile', reader, server: subgraph.next.port }]);
    }
  });

  test('over SSE to the subgraph, clients of both kinds outlast a deploy of the gateway, until revoked', async () => {
    const { pubsub, subgraph, gateway, subscribe, expectDelivery, expectEnd } = await setUp('sse');
    await expectDelivery('first', subgraph.old);
    await gateway.deploy();
    await expectDelivery('second', subgraph.old);
    await pubsub.revoke(['user:ada', 'user:grace']);
    await expectEnd('REVOKED');

    const refused = subscribe('sse', 'mallory');
    await until(() => refused.includes('end'), 'the refusal');
    expect(refused).toEqual(['REVOKED', 'end']);
  });

  test('over SSE to the subgraph, the gateway takes a deploy of the subgraph for the end', async () => {
    const { subgraph, expectDelivery, expectEnd } = await setUp('sse');
    await expectDelivery('first', subgraph.old);
    await subgraph.deploy();
    await expectEnd();
  });
}
