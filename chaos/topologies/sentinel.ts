import { setTimeout as sleep } from 'node:timers/promises';
import { startSentinel } from '../../devkit/redis-sentinel';
import type { RedisServer } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import type { Fault, Repair } from '../schedule';
import { commonFaults, startNetwork } from './network';
import type { Purpose, Topology } from './topology';
import { UNWELL_ARGS, unwellFaults } from './unwell';

const FAILOVER_TIMEOUT_MS = 40_000;
/** The engine's `sentinelCommandTimeout`: how long a client waits for a frozen sentinel before it asks the next. */
const SENTINEL_TIMEOUT_MS = 2000;

type Outage = 'kill' | 'freeze';

/** A primary, a replica and three Sentinels. */
export async function sentinel(purpose: Purpose): Promise<Topology> {
  const group = await startSentinel({ sentinels: 3, downAfter: 1000, args: UNWELL_ARGS });
  const { watchers } = group;
  await Promise.all(watchers.map(hurry));
  const network = await startNetwork(group.nodes);
  const settled = () => group.settled();

  /** A client turns to the sentinels only when it has to connect. */
  function reconnect(): void {
    for (const relay of [...network.relays.publisher, ...network.relays.subscriber]) relay.cut();
  }

  async function takeDown(server: RedisServer, how: Outage): Promise<Repair> {
    await server[how]();
    return async () => {
      if (how === 'freeze') return server.thaw();
      await server.start();
      if (watchers.includes(server)) await hurry(server);
    };
  }

  /** Takes the primary down, after `absent` if that sentinel is to miss the failover. */
  async function replacePrimary(how: Outage, absent?: RedisServer): Promise<Repair> {
    await settled();
    const old = await group.primary();
    const restoreSentinel = absent && (await takeDown(absent, 'kill'));
    const restorePrimary = await takeDown(old, how);
    for (const watcher of watchers.filter((other) => other !== absent)) {
      const address = () => watcher.call<string[]>('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', group.name);
      await until(async () => Number((await address())[1]) !== old.port, 'a failover', FAILOVER_TIMEOUT_MS);
    }
    return async () => {
      await restoreSentinel?.();
      await restorePrimary();
      await settled();
    };
  }

  const strikeSentinel = (how: Outage): Fault => ({
    name: `${how} a sentinel`,
    weight: 2,
    delaysRecovery: how === 'freeze' ? SENTINEL_TIMEOUT_MS : 0,
    async inject(random) {
      const restore = await takeDown(random.pick(watchers), how);
      reconnect();
      return restore;
    },
  });
  const failover = { weight: 1, lossy: true, promotes: true, twoPrimaries: true };

  return {
    target: (role) => ({
      connection: { name: group.name, sentinels: group.sentinels, natMap: network.natMap(role) },
    }),
    servers: group.nodes,
    network,
    settled,
    faults: [
      ...commonFaults(network, () => group.primary()),
      ...unwellFaults(network, () => group.primary(), purpose),
      strikeSentinel('kill'),
      strikeSentinel('freeze'),
      {
        name: 'restart every sentinel',
        weight: 1,
        async inject(random) {
          const restores = await Promise.all(watchers.map((watcher) => takeDown(watcher, 'kill')));
          reconnect();
          await sleep(random.between(0, 300));
          await Promise.all(restores.map((restore) => restore()));
        },
      },
      {
        ...failover,
        name: 'kill the primary while a sentinel is down',
        inject: (random) => replacePrimary('kill', random.pick(watchers)),
      },
      { ...failover, name: 'freeze the primary', silent: true, inject: () => replacePrimary('freeze') },
      {
        ...failover,
        name: 'fail over on request',
        async inject() {
          await group.failover();
          return settled;
        },
      },
    ],
    async stop() {
      await network.stop();
      await group.stop();
    },
  };
}

/**
 * Makes a Sentinel demote a former primary after two seconds, where it would take ten or more. It also keeps one that
 * was frozen from standing aside for thirty seconds ("TILT").
 */
async function hurry(watcher: RedisServer): Promise<void> {
  await watcher.call('SENTINEL', 'DEBUG', 'INFO-PERIOD', 500, 'PUBLISH-PERIOD', 500, 'TILT-TRIGGER', 60_000);
}
