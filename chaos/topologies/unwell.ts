import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { reservePort } from '../../devkit/ports';
import type { RedisServer } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import type { Fault, Random } from '../schedule';
import { USER } from '../workload';
import type { Network } from './network';

/** The arguments that a server needs for these faults. */
export const UNWELL_ARGS = [
  `--user ${USER.username} on >${USER.password} ~* &* +@all`,
  '--enable-debug-command local',
  '--busy-reply-threshold 10',
  // A loading server answers its clients after each kilobyte that it has read.
  '--loading-process-events-interval-bytes 1024',
  // Eviction finishes before the next command runs.
  '--maxmemory-eviction-tenacity 100',
].flatMap((setting) => setting.split(' '));

/** Keys that make loading take a while. They share the slot of `KEYS[1]`, and soon expire. */
const FILL = `for i = 1, 150 do redis.call('SET', KEYS[1] .. i, redis.sha1hex(i), 'PX', 2000) end`;
const SLOT_ATTEMPTS = 100;

/** Shorter than the second after which Sentinel and the Cluster take a server for dead. */
const hold = (random: Random) => sleep(random.between(100, 400));

/** Runs `work` with a connection of its own, which stays open when the server takes no new ones. */
export async function asAdmin<T>(
  { host, port }: RedisServer,
  work: (admin: Redis) => Promise<T>,
): Promise<T> {
  const admin = new Redis({ host, port, enableReadyCheck: false, retryStrategy: null, disconnectTimeout: 0 });
  // A failure also rejects the command that met it.
  admin.on('error', () => {});
  try {
    return await work(admin);
  } finally {
    admin.disconnect();
  }
}

/** The settings under which a server evicts every key, and then refuses writes. */
export const EVICT_ALL = ['maxmemory-policy', 'allkeys-random', 'maxmemory', '1'];
/** Undoes `EVICT_ALL`. */
export const EVICT_NONE = ['maxmemory', '0', 'maxmemory-policy', 'noeviction'];

/** The faults of a server that is up but can't do its work. `master` picks a server that takes writes. */
export function unwellFaults(
  network: Network,
  master: (random: Random) => Promise<RedisServer>,
  { durable }: { durable: boolean },
): Fault[] {
  const { publisher, subscriber } = network.relays;
  /** Some states show only to a new connection, so one side or both must make one. */
  const reconnect = (random: Random) => {
    for (const relay of random.pick([publisher, subscriber, [...publisher, ...subscriber]])) relay.cut();
  };
  const fault = (
    name: string,
    traits: Partial<Fault>,
    inject: (admin: Redis, random: Random, server: RedisServer) => Promise<unknown>,
  ): Fault => ({
    name,
    weight: 2,
    ...traits,
    async inject(random) {
      const server = await master(random);
      await asAdmin(server, (admin) => inject(admin, random, server));
    },
  });
  const configure = (name: string, traits: Partial<Fault>, unwell: string[], well: string[]) =>
    fault(name, traits, async (admin, random) => {
      await admin.call('CONFIG', 'SET', ...unwell);
      await hold(random);
      await admin.call('CONFIG', 'SET', ...well);
    });

  return [
    fault('a master is loading', {}, async (admin, random) => {
      await fill(admin);
      await admin.call('CONFIG', 'SET', 'key-load-delay', random.between(500, 1500));
      await admin.call('DEBUG', 'RELOAD');
      await admin.call('CONFIG', 'SET', 'key-load-delay', 0);
    }),
    fault('a master is busy with a script', {}, async (admin, random, server) => {
      let ended = false;
      admin.eval('while true do end', 0).catch(() => (ended = true));
      await sleep(random.between(50, 200));
      // The answer is an error if the script hasn't begun yet.
      await until(() => server.call('SCRIPT', 'KILL').catch(() => ended), 'the script to be killed');
      await until(() => ended, 'the script to end');
    }),
    fault('a master pauses its clients', { silent: true }, async (admin, random) => {
      const ms = random.between(100, 400);
      await admin.call('CLIENT', 'PAUSE', ms, random.pick(['ALL', 'WRITE']));
      await sleep(ms);
    }),
    configure(
      'a master is read-only for lack of replicas',
      {},
      ['min-replicas-to-write', '9'],
      ['min-replicas-to-write', '0'],
    ),
    configure('a master is out of memory', { refuses: true }, ['maxmemory', '1'], ['maxmemory', '0']),
    // A durable run has a version of its own, which first notes what the streams hold.
    ...(durable ? [] : [configure('a master evicts every key', { refuses: true }, EVICT_ALL, EVICT_NONE)]),
    fault('a master is at maxclients', {}, async (admin, random) => {
      await admin.call('CONFIG', 'SET', 'maxclients', 1);
      reconnect(random);
      await hold(random);
      await admin.call('CONFIG', 'SET', 'maxclients', 1000);
    }),
    fault("a master's password changes", { refuses: true }, async (admin, random) => {
      await admin.call('ACL', 'SETUSER', USER.username, 'resetpass', '>changed');
      reconnect(random);
      await hold(random);
      await admin.call('ACL', 'SETUSER', USER.username, 'resetpass', `>${USER.password}`);
    }),
  ];
}

/** Makes a lone server the replica of a primary that isn't there, so that it answers writes with `READONLY`. */
export function readOnlyReplica(server: RedisServer): Fault {
  return {
    name: 'the server is a read-only replica',
    weight: 2,
    async inject(random) {
      const nobody = await reservePort();
      try {
        await server.call('REPLICAOF', server.host, nobody.port);
        await hold(random);
        await server.call('REPLICAOF', 'NO', 'ONE');
      } finally {
        await nobody.release();
      }
    },
  };
}

/** A Cluster node takes only the keys of its own slots, so this tries one hash tag after another. */
async function fill(admin: Redis): Promise<void> {
  for (let tag = 0; ; tag++) {
    try {
      await admin.eval(FILL, 1, `filler:{${tag}}:`);
      return;
    } catch (error) {
      if (tag === SLOT_ATTEMPTS || !(error as Error).message.startsWith('MOVED')) throw error;
    }
  }
}
