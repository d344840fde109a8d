// `health` and `doctor` against each fault in each topology. On a Cluster, only one master has the fault.
import { Cluster } from 'ioredis';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { redis60 } from '../../devkit/imitations';
import { destroy, nodeRedisClient, nodeRedisCluster } from '../../devkit/node-redis';
import { startCluster } from '../../devkit/redis-cluster';
import { startSentinel } from '../../devkit/redis-sentinel';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { startRelay } from '../../devkit/relay';
import { until } from '../../devkit/until';
import { RedisPubSub } from '../../src';
import { createPresence } from '../../src/presence';
import { aclOf, rulesOf } from '../support/acl';
import { binaryOf } from '../versions/servers';
import { useCommand } from './command-line';

const { run } = useCommand();
const ROWS = ['Scripts', 'Durable', 'Presence', 'Publish ids'];
const FEATURES = ['--features', 'durable,ids,revocations,live,presence'];
const LOGIN = { username: 'app', password: 'password' };
const addressOf = ({ host, port }) => `${host}:${port}`;
const codesOf = ({ problems }) => [...new Set(problems.map(({ code }) => code))];

async function startSite(topology: string, options = {}) {
  const settings = { args: ['--appendonly', 'yes', '--appendfsync', 'no'], ...options };
  if (topology === 'single') {
    const server = await startRedis(settings);
    const { host, port } = server;
    return {
      masters: [server],
      entry: server,
      flags: [],
      connection: { host, port },
      stop: () => server.stop(),
    };
  }
  if (topology === 'Sentinel') {
    const { name, sentinels, nodes, stop } = await startSentinel({ downAfter: 60_000, ...settings });
    const connection = { name, sentinels };
    return { masters: [nodes[0]!], entry: sentinels[0]!, flags: ['--sentinel', name], connection, stop };
  }
  const { nodes, seeds, stop } = await startCluster(settings);
  return { masters: nodes, entry: seeds[0]!, flags: ['--cluster'], seeds, stop };
}

async function doctor(url: string, ...args: string[]) {
  const { code, stdout, stderr } = await run(url, 'doctor', '--json', '--prefix', 'app:', ...args);
  expect(stdout, stderr).not.toBe('');
  const report = JSON.parse(stdout);
  expect(code).toBe(report.ok ? 0 : 1);
  return report;
}

function open(options) {
  const pubsub = new RedisPubSub({ prefix: 'app:', durable: { topics: true }, onEvent() {}, ...options });
  createPresence(pubsub);
  onTestFinished(async () => {
    await pubsub.close();
  });
  return pubsub;
}

async function configure(server: RedisServer, name: string, value: string, normal: string) {
  await server.call('CONFIG', 'SET', name, value);
  onTestFinished(() => server.call('CONFIG', 'SET', name, normal));
}

describe.each(['single', 'Sentinel', 'Cluster'])('%s', (topology) => {
  let site: any;
  let victim: RedisServer;
  beforeAll(async () => {
    site = await startSite(topology);
    victim = site.masters.at(-1);
    const acl = aclOf(...ROWS, '`replicas`', '`sharded`', 'Cluster');
    for (const master of site.masters) await master.call('ACL', ...acl);
  });
  afterAll(() => site.stop());

  describe.each(topology === 'Cluster' ? [false, true] : [false])('sharded: %s', (sharded) => {
    const examine = (...args: string[]) =>
      doctor(
        `redis://app:password@${addressOf(site.entry)}`,
        ...site.flags,
        ...(sharded ? ['--sharded'] : []),
        ...args,
      );
    const engine = (options = {}) =>
      open({
        sharded,
        ...(site.seeds
          ? { publisher: new Cluster(site.seeds, { redisOptions: LOGIN }) }
          : { connection: { ...site.connection, ...LOGIN } }),
        ...options,
      });

    async function expectBothToFind(code: string) {
      for (const report of await Promise.all([engine().health(), examine(...FEATURES)])) {
        expect(codesOf(report)).toEqual([code]);
        if (site.seeds) expect(report.problems.at(-1).message).toContain(addressOf(victim));
      }
    }

    async function deny(rule: string) {
      await victim.call('ACL', 'SETUSER', 'app', rule.replace('+', '-'));
      onTestFinished(() => victim.call('ACL', 'SETUSER', 'app', rule));
    }

    test("is well with the manual's ACL, which forbids CONFIG", async () => {
      const { problems, servers } = await examine(...FEATURES);
      expect(problems).toEqual([]);
      expect(servers.map(({ address }) => address).sort()).toEqual(site.masters.map(addressOf).sort());
      expect((await engine().health()).problems).toEqual([]);
    });

    test('is well through node-redis, with a key prefix', async () => {
      const [variant, keyPrefix] = [{ version: 6, resp: 3 } as const, 'keys:'];
      const publisher = site.seeds
        ? nodeRedisCluster(variant, site.seeds, { keyPrefix })
        : nodeRedisClient(variant, { ...site.connection, keyPrefix });
      onTestFinished(() => destroy(publisher));
      expect((await open({ publisher, sharded }).health()).problems).toEqual([]);
    });

    test('full', async () => {
      await configure(victim, 'maxmemory', '1', '0');
      await expectBothToFind('OUT_OF_MEMORY');
    });

    test('refusing writes for want of replicas', async () => {
      await configure(victim, 'min-replicas-to-write', '2', '0');
      await expectBothToFind('TOO_FEW_REPLICAS');
    });

    test('with fewer replicas than durable.replicas', async () => {
      const health = engine({ durable: { topics: true, replicas: 2 } }).health();
      for (const report of await Promise.all([health, examine('--replicas', '2')]))
        expect(codesOf(report)).toEqual(['TOO_FEW_REPLICAS']);
      if (topology === 'Sentinel') expect((await examine('--replicas', '1')).problems).toEqual([]);
    });

    test('evicting, or without persistence, matters only to features that store', async () => {
      await configure(victim, 'maxmemory', '1gb', '0');
      await configure(victim, 'maxmemory-policy', 'volatile-lru', 'noeviction');
      await configure(victim, 'appendonly', 'no', 'yes');
      expect(codesOf(await examine(...FEATURES))).toEqual(['EVICTION', 'NO_PERSISTENCE']);
      expect(codesOf(await examine(...FEATURES, '--no-persistence'))).toEqual(['EVICTION']);
      expect(codesOf(await examine())).toEqual([]);
      expect(codesOf(await engine().health())).toEqual([]);
    });

    test('short of one ACL rule', async () => {
      await deny('+xtrim');
      await expectBothToFind('ACL_DENIED');
    });

    // An engine closes its connections without QUIT if it must.
    const rules = {
      single: rulesOf('Every engine', ...ROWS).filter((rule) => rule.startsWith('+') && rule !== '+quit'),
      Sentinel: [],
      Cluster: sharded ? rulesOf('`sharded`') : ['+asking'],
    }[topology]!;
    test.each([...new Set(rules)])('doctor misses %s', async (rule) => {
      await deny(rule);
      expect(codesOf(await examine(...FEATURES))).toEqual(['ACL_DENIED']);
    });

    test('with a master that is frozen', async () => {
      victim.freeze();
      onTestFinished(() => victim.thaw());
      const health = await engine().health();
      expect(codesOf(health)).toEqual(['UNREACHABLE']);
    });

    // A Cluster's master can't be made a replica while it has slots, and redirects once it is one.
    if (topology !== 'Cluster')
      test('read-only', async () => {
        const primary = await startRedis();
        onTestFinished(() => primary.stop());
        const connected = engine();
        await until(() => connected.stats().connected);
        await victim.call('REPLICAOF', primary.host, primary.port);
        onTestFinished(() => victim.call('REPLICAOF', 'NO', 'ONE'));
        expect(codesOf(await connected.health())).toContain('READ_ONLY');
        // ioredis drops a new connection without a word if the sentinels have led it to a replica.
        await expectBothToFind(topology === 'single' ? 'READ_ONLY' : 'UNREACHABLE');
      });
  });
});

describe('too old', () => {
  test.each(['single', 'Sentinel', 'Cluster'])(
    'Redis 6.2 has all but sharded channels: %s',
    async (topology) => {
      const site = await startSite(topology, { binary: await binaryOf('redis-6.2') });
      onTestFinished(site.stop);
      const url = `redis://${addressOf(site.entry)}`;
      expect(codesOf(await doctor(url, ...site.flags, ...FEATURES))).toEqual([]);
      expect(codesOf(await doctor(url, ...site.flags, ...FEATURES, '--sharded'))).toEqual(['REDIS_TOO_OLD']);
    },
  );

  test.each(['single', 'Sentinel', 'Cluster', 'sharded'])(
    'an imitation of Redis 6.0: %s',
    async (topology) => {
      const site: any = await startSite(topology);
      const victim = site.masters.at(-1);
      const relay = await startRelay(victim, redis60);
      onTestFinished(async () => {
        await Promise.all([relay.stop(), site.stop()]);
      });
      const through = { host: relay.host, port: relay.port };
      const natMap = { [addressOf(victim)]: through };
      const client = site.seeds
        ? { publisher: new Cluster(site.seeds, { natMap }), sharded: topology === 'sharded' }
        : { connection: topology === 'single' ? through : { ...site.connection, natMap } };
      expect(codesOf(await open(client).health())).toEqual(['REDIS_TOO_OLD']);
      if (topology !== 'single') return;
      expect(codesOf(await doctor(`redis://${addressOf(relay)}`, ...FEATURES))).toEqual(['REDIS_TOO_OLD']);
      expect(codesOf(await doctor(`redis://${addressOf(relay)}`))).toEqual([]);
    },
  );
});
