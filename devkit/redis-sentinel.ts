import type { Certificate } from './certificate';
import { type RedisServer, startRedis } from './redis-server';
import { until } from './until';

const NAME = 'primary';
const SETTLE_TIMEOUT_MS = 40_000;
// This is short, because Sentinel waits twice this long before it tries another failover by itself.
const FAILOVER_TIMEOUT_MS = 3_000;

/** A primary, its replica and the Sentinels that watch them. Only the caller uses them. */
export interface RedisSentinel {
  name: string;
  sentinels: { host: string; port: number }[];
  /** The servers behind `sentinels`. */
  watchers: RedisServer[];
  /** The first primary, then the first replica. */
  nodes: RedisServer[];
  /** The node that the first Sentinel names as the primary. */
  primary(): Promise<RedisServer>;
  /** Asks for a failover, and waits until the Sentinels name the other node. The old primary isn't demoted yet. */
  failover(): Promise<void>;
  /** Waits until the replica is in sync and can be promoted. Both nodes must be running. */
  settled(): Promise<void>;
  stop(): Promise<void>;
}

/** Options of `startSentinel`. */
export interface SentinelOptions {
  /** The executable of the primary and the replica. */
  binary?: string;
  /** More command-line arguments for the primary and the replica. */
  args?: string[];
  sentinels?: number;
  /** Milliseconds of silence after which a node counts as down. */
  downAfter?: number;
  /** Makes the nodes and the Sentinels speak only TLS. */
  tls?: Certificate;
}

/** Starts a primary, a replica and Sentinels, and waits until a failover is possible. */
export async function startSentinel(options: SentinelOptions = {}): Promise<RedisSentinel> {
  const { args = [], sentinels: count = 1, downAfter = 1_000, binary, tls } = options;
  const nodes: RedisServer[] = [];
  const watchers: RedisServer[] = [];
  const stop = async () => {
    await Promise.all([...watchers, ...nodes].map((server) => server.stop()));
  };

  async function primaryOf(watcher: RedisServer) {
    const [, port] = await watcher.call<string[]>('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', NAME);
    return nodes.find((node) => node.port === Number(port))!;
  }
  const primary = () => primaryOf(watchers[0]!);

  async function seesSettled(watcher: RedisServer, leader: RedisServer) {
    const master = fields(await watcher.call('SENTINEL', 'MASTER', NAME));
    const replicas = (await watcher.call<string[][]>('SENTINEL', 'REPLICAS', NAME)).map(fields);
    return (
      master.flags === 'master' &&
      Number(master.port) === leader.port &&
      Number(master['num-other-sentinels']) === count - 1 &&
      replicas.some((replica) => replica.flags === 'slave' && replica['master-link-status'] === 'ok')
    );
  }

  async function isSettled() {
    const leader = await primary();
    for (const watcher of watchers) if (!(await seesSettled(watcher, leader))) return false;
    return (await leader.call('ROLE'))[0] === 'master' && isInSync(nodes.find((node) => node !== leader)!);
  }

  async function settled() {
    await until(isSettled, 'Sentinel to have a replica in sync', SETTLE_TIMEOUT_MS);
  }

  async function failover() {
    await settled();
    const old = await primary();
    await watchers[0]!.call('SENTINEL', 'FAILOVER', NAME);
    for (const watcher of watchers) {
      await until(async () => (await primaryOf(watcher)) !== old, 'a new primary', SETTLE_TIMEOUT_MS);
    }
  }

  try {
    const first = await startRedis({ args, binary, tls });
    nodes.push(first);
    const replica = await startRedis({ args, binary, tls });
    nodes.push(replica);
    await replica.call('REPLICAOF', first.host, first.port);
    // Sentinel looks for replicas at once, and then only every ten seconds.
    await until(() => isInSync(replica), 'the replica to sync', SETTLE_TIMEOUT_MS);
    const config = [
      `sentinel monitor ${NAME} ${first.host} ${first.port} ${Math.floor(count / 2) + 1}`,
      `sentinel down-after-milliseconds ${NAME} ${downAfter}`,
      `sentinel failover-timeout ${NAME} ${FAILOVER_TIMEOUT_MS}`,
    ].join('\n');
    while (watchers.length < count) watchers.push(await startRedis({ config, args: ['--sentinel'], tls }));
    await settled();
  } catch (error) {
    await stop();
    throw error;
  }
  const sentinels = watchers.map(({ host, port }) => ({ host, port }));
  return { name: NAME, sentinels, watchers, nodes, primary, failover, settled, stop };
}

async function isInSync(node: RedisServer): Promise<boolean> {
  return (await node.call<string>('INFO', 'replication')).includes('master_link_status:up');
}

function fields(pairs: string[]): Record<string, string | undefined> {
  return Object.fromEntries(pairs.flatMap((name, i) => (i % 2 === 0 ? [[name, pairs[i + 1]]] : [])));
}
