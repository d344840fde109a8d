import { setTimeout as sleep } from 'node:timers/promises';
import { failover, masterOf, moveSlot } from '../../devkit/cluster-operations';
import { startCluster } from '../../devkit/redis-cluster';
import type { RedisServer } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import type { Fault, Random } from '../schedule';
import { TAGS } from '../workload';
import { commonFaults, startNetwork } from './network';
import type { Purpose, Topology } from './topology';
import { UNWELL_ARGS, unwellFaults } from './unwell';
import { Witness } from './witness';

const MASTERS = 3;
/** Redis 8.8 leaves a shard with two masters, one of them paused, if a node stands for election again sooner. */
const BETWEEN_ELECTIONS_MS = 4500;
const SETTLE_TIMEOUT_MS = 40_000;
const SETTINGS = {
  'cluster-node-timeout': '1000',
  // Each master keeps its one replica, which may take over however recently it synced.
  'cluster-allow-replica-migration': 'no',
  'cluster-replica-validity-factor': '0',
  // A replica stands for election only once its master has sent it something.
  'repl-ping-replica-period': '1',
};

/** Three masters with a replica each, on classic or sharded channels. */
export async function cluster({ sharded, durable }: Purpose & { sharded: boolean }): Promise<Topology> {
  const args = Object.entries(SETTINGS).flatMap(([name, value]) => [`--${name}`, value]);
  const group = await startCluster({ masters: MASTERS, replicas: 1, args: [...args, ...UNWELL_ARGS] });
  const { nodes } = group;
  const network = await startNetwork(nodes);
  const witness = sharded || durable ? undefined : new Witness(nodes);
  const slots = await Promise.all(TAGS.map((tag) => nodes[0]!.call<number>('CLUSTER', 'KEYSLOT', tag)));
  // Slots that never move, one of each shard.
  const anchors = [0, 8000, 16_000];
  const master = (random: Random) => masterOf(group, random.pick(anchors));
  const settled = () => untilAll(nodes, 'the Cluster to be whole', isWhole);

  let lastElection = -Infinity;

  const replaceMaster = (name: string, how: 'kill' | 'freeze'): Fault => ({
    name,
    weight: 1,
    silent: how === 'freeze',
    lossy: true,
    promotes: true,
    twoPrimaries: how === 'freeze',
    async inject(random) {
      await settled();
      const old = await master(random);
      await old[how]();
      const others = nodes.filter((node) => node !== old);
      await untilAll(others, 'a replica to take over', (node) => servesWithout(node, old));
      lastElection = performance.now();
      return async () => {
        if (how === 'kill') await old.start();
        else old.thaw();
        await settled();
      };
    },
  });

  return {
    target(role) {
      const natMap = network.natMap(role);
      return { seeds: Object.values(natMap), natMap, sharded };
    },
    servers: nodes,
    network,
    witness,
    settled,
    faults: [
      ...commonFaults(network, master),
      ...unwellFaults(network, master, { durable }),
      replaceMaster('kill a master', 'kill'),
      replaceMaster('freeze a master', 'freeze'),
      {
        name: 'fail over on request',
        weight: 1,
        promotes: true,
        async inject(random) {
          await settled();
          await sleep(Math.max(0, lastElection + BETWEEN_ELECTIONS_MS - performance.now()));
          await failover(group, await master(random));
          lastElection = performance.now();
          return settled;
        },
      },
      {
        name: "move a topic's slot",
        weight: 3,
        async inject(random) {
          const slot = random.pick(slots);
          const from = await masterOf(group, slot);
          const masters = await Promise.all(anchors.map((anchor) => masterOf(group, anchor)));
          await moveSlot(group, slot, random.pick(masters.filter((node) => node !== from)));
        },
      },
      {
        name: "cut a master's links to the other nodes",
        weight: 1,
        async inject(random) {
          const server = await master(random);
          for (const peer of nodes.filter((node) => node !== server)) {
            await server.call('DEBUG', 'CLUSTERLINK', 'KILL', 'ALL', await peer.call('CLUSTER', 'MYID'));
          }
          return settled;
        },
      },
    ],
    async stop() {
      witness?.stop();
      await network.stop();
      await group.stop();
    },
  };
}

async function untilAll(nodes: RedisServer[], what: string, holds: (node: RedisServer) => Promise<boolean>) {
  await Promise.all(nodes.map((node) => until(() => holds(node), what, SETTLE_TIMEOUT_MS)));
}

async function isServing(node: RedisServer): Promise<boolean> {
  return (await node.call<string>('CLUSTER', 'INFO')).includes('cluster_state:ok');
}

async function servesWithout(node: RedisServer, old: RedisServer): Promise<boolean> {
  const ranges = await node.call<[number, number, [string, number]][]>('CLUSTER', 'SLOTS');
  return ranges.every(([, , [, port]]) => port !== old.port) && isServing(node);
}

async function isWhole(node: RedisServer): Promise<boolean> {
  const peers = await node.call<string>('CLUSTER', 'NODES');
  if (/fail|disconnected/.test(peers) || peers.match(/[ ,]slave /g)?.length !== MASTERS) return false;
  const replication = await node.call<string>('INFO', 'replication');
  return !/master_link_status:down|slave_repl_offset:0\r/.test(replication) && isServing(node);
}
