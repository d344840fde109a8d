import { setTimeout as sleep } from 'node:timers/promises';
import { Cluster } from 'ioredis';
import type { RedisServer } from '../../devkit/redis-server';
import { RedisPubSub } from '../../src';
import { type Deployment, DEPLOYMENTS, promoted, settled } from './deployments';

const PUBLISH_INTERVAL_MS = 40;
/** How long a primary that has lost its replica goes on taking writes before it is killed. */
const ALONE_MS = 150;

/** One series of failovers on one deployment. */
export interface Settings {
  topology: keyof typeof DEPLOYMENTS;
  failovers: number;
  replicas: number;
}

/** Counts of publishes. `lost`, `repeated` and `reordered` compare the final history with what was published. */
export type Tally = Record<'confirmed' | 'rejected' | 'lost' | 'repeated' | 'reordered', number>;

type Payload = [publisher: number, serial: number];

/** Publishes numbered messages, and records which were confirmed. Every other publisher gives ids and uses `sharded`. */
class Publisher {
  readonly pubsub: RedisPubSub;
  readonly confirmed: Payload[] = [];
  rejected = 0;
  private serial = 0;

  constructor(
    private readonly index: number,
    { replicas }: Settings,
    { address }: Deployment,
  ) {
    this.pubsub = new RedisPubSub({
      ...('seeds' in address
        ? { publisher: new Cluster(address.seeds), sharded: index % 2 === 1 }
        : { connection: address }),
      durable: { topics: true, maxLength: 10_000_000, ttl: 86_400_000, replicas },
      publishTimeout: 60_000,
      onEvent: () => {},
    });
  }

  publish(topic: string): Promise<unknown> {
    const payload: Payload = [this.index, this.serial++];
    return this.pubsub.publish(topic, payload, { id: this.index % 2 === 1 ? this.serial : undefined }).then(
      () => this.confirmed.push(payload),
      () => this.rejected++,
    );
  }
}

/**
 * Kills one primary after another while two engines publish. Before every other kill, starting with the first, the
 * primary is cut off from its replica, so that it dies with writes that only it holds.
 */
export async function runFailovers(settings: Settings): Promise<Tally> {
  const deployment = await DEPLOYMENTS[settings.topology]();
  const { shards } = deployment;
  const publishers = [0, 1].map((index) => new Publisher(index, settings, deployment));
  const publishToAll = () =>
    Promise.all(publishers.flatMap((each) => shards.map(({ topic }) => each.publish(topic))));
  const load = setInterval(() => void publishToAll(), PUBLISH_INTERVAL_MS);
  try {
    for (let count = 0; count < settings.failovers; count++) {
      const shard = shards[count % shards.length]!;
      await publishToAll();
      const { primary, replica } = await settled(shard);
      if (count % 2 === 0) {
        await primary.call('ACL', 'SETUSER', 'default', '-psync', '-sync');
        await primary.call('CLIENT', 'KILL', 'TYPE', 'replica');
        const unreplicated = publishToAll();
        await (settings.replicas === 0 ? unreplicated : sleep(ALONE_MS));
      }
      await primary.kill();
      await promoted(replica);
      await deployment.rejoin(primary, replica);
    }
    clearInterval(load);
    await publishToAll();
    const histories = await Promise.all(
      shards.map(async (shard) => historyIn((await settled(shard)).primary)),
    );
    return tally(publishers, histories);
  } finally {
    clearInterval(load);
    await Promise.all(publishers.map(({ pubsub }) => pubsub.close()));
    await deployment.stop();
  }
}

/** Reads a node's one stream directly, so that the check doesn't depend on the code that it checks. */
async function historyIn(node: RedisServer): Promise<Payload[]> {
  const [key] = await node.call<string[]>('KEYS', '*:log:*');
  const entries = key ? await node.call<[string, string[]][]>('XRANGE', key, '-', '+') : [];
  return entries.map(([, fields]) => JSON.parse(fields[3]!) as Payload);
}

function tally(publishers: Publisher[], histories: Payload[][]): Tally {
  const stored = new Set(histories.flat().map(String));
  const confirmed = publishers.flatMap((each) => each.confirmed);
  let reordered = 0;
  for (const history of histories) {
    const latest = new Map<number, number>();
    for (const [publisher, serial] of history) {
      if (serial < (latest.get(publisher) ?? 0)) reordered++;
      latest.set(publisher, serial);
    }
  }
  return {
    confirmed: confirmed.length,
    rejected: publishers.reduce((sum, each) => sum + each.rejected, 0),
    lost: confirmed.filter((payload) => !stored.has(String(payload))).length,
    repeated: histories.flat().length - stored.size,
    reordered,
  };
}
