import { setTimeout as sleep } from 'node:timers/promises';
import { type Episode, now } from './history';
import type { Fault, Random, Repair } from './schedule';
import type { Topology } from './topologies/topology';
import { HEARTBEAT_MS } from './workload';

/** How soon messages must flow again, once Redis can serve them. */
const RECOVERY_MS = 3000;
/** Past its limit, how much longer an application gets before it counts as stalled. */
const GRACE_MS = 5000;
/** Between bursts. What is repeated or reordered then has no fault to blame. */
const CALM_MS = 150;
/** About as long as a reconnection takes, so that the next fault often lands in the middle of one. */
const LONGEST_PAUSE_MS = 100;
const LAG_PROBE_MS = 20;

/** The applications that a burst is waited out for. */
export interface Survivor {
  /** For each burst, the milliseconds until messages flowed again. `Infinity` if they never did. */
  readonly recoveries: number[];
  /** The milliseconds from `since` until newer messages flowed, or `Infinity` after `patience`. */
  flow(since: number, patience: number): Promise<number>;
  redeploy(): Promise<void>;
}

/** Injects one burst of faults, and waits until Redis is whole and every survivor's messages flow. */
export async function endure(
  topology: Topology,
  { episodes, survivors }: { episodes: Episode[]; survivors: Survivor[] },
  burst: Fault[],
  random: Random,
): Promise<void> {
  const primariesBefore = await primariesOf(topology);
  const episode = beginEpisode(episodes.length, burst);
  episodes.push(episode);
  const times = survivors.map(() => 0);
  const patience = episode.limit + GRACE_MS;
  let worstLag = 0;

  async function awaitFlow(): Promise<void> {
    const since = now();
    const stopMeasuring = measureLag();
    for (const [i, survivor] of survivors.entries()) {
      if (times[i] !== Infinity) times[i] = Math.max(times[i]!, await survivor.flow(since, patience));
    }
    worstLag = Math.max(worstLag, stopMeasuring());
  }

  const repair = await strike(burst, random, episode);
  episode.servingAt = now();
  await awaitFlow();
  if (repair) {
    await repair();
    await awaitFlow();
  }
  await topology.settled?.();
  // What was sent again travels ahead of anything newer, so it has arrived once messages have flowed once more.
  await awaitFlow();
  if (!burst.some((fault) => fault.promotes) && (await primariesOf(topology)) !== primariesBefore) {
    // Short faults can add up to a silence that Redis takes for a failure, above all on a busy machine.
    Object.assign(episode, {
      name: `${episode.name}; Redis failed over`,
      lossy: true,
      twoPrimaries: true,
      servingAt: now(),
    });
  }
  episode.end = now();
  episode.limit += worstLag;
  await topology.witness?.locate();

  for (const [i, survivor] of survivors.entries()) {
    survivor.recoveries.push(times[i]!);
    if (times[i] === Infinity) await survivor.redeploy();
  }
  await sleep(CALM_MS);
}

function beginEpisode(index: number, burst: Fault[]): Episode {
  const any = (trait: 'silent' | 'lossy' | 'twoPrimaries' | 'refuses') => burst.some((fault) => fault[trait]);
  const delay = Math.max(...burst.map((fault) => fault.delaysRecovery ?? 0));
  return {
    index,
    name: burst.map((fault) => fault.name).join('; '),
    strikes: [],
    start: now(),
    servingAt: Infinity,
    end: Infinity,
    limit: RECOVERY_MS + (any('silent') ? 2 * HEARTBEAT_MS : 0) + delay,
    lossy: any('lossy'),
    twoPrimaries: any('twoPrimaries'),
    refuses: any('refuses'),
  };
}

/**
 * Injects the faults without ever waiting for the applications. A fault follows the one before it by a moment, so it
 * meets their recovery. Half of the time, a network fault and a server fault are in force together instead.
 * Resolves with the repair that is still to be done.
 */
async function strike(burst: Fault[], random: Random, episode: Episode): Promise<Repair | undefined> {
  const latest = { network: Promise.resolve(), server: Promise.resolve() };
  let previous = Promise.resolve();
  let repair: Repair | undefined;

  for (const [i, fault] of burst.entries()) {
    const target = fault.network ? 'network' : 'server';
    const turn = Promise.all([latest[target], random.between(0, 1) === 0 ? previous : undefined]);
    const pause = i === 0 ? 0 : random.between(0, LONGEST_PAUSE_MS);
    previous = latest[target] = turn.then(async () => {
      // A server fault counts on every server being there.
      if (target === 'server') await repair?.();
      await sleep(pause);
      const record = { name: fault.name, start: now(), end: Infinity };
      episode.strikes.push(record);
      const left = await fault.inject(random.fork(i));
      record.end = now();
      if (target === 'server') repair = left ?? undefined;
    });
  }
  await Promise.all([latest.network, latest.server]);
  return repair;
}

/** The ports of the servers that take writes. */
async function primariesOf({ servers }: Topology): Promise<string> {
  const roles = await Promise.all(servers.map((server) => server.call<[string]>('ROLE')));
  return servers.flatMap(({ port }, i) => (roles[i]![0] === 'master' ? port : [])).join();
}

/**
 * Adds up how late this process's timers are, until the result is called. The relays run here, so no message moves
 * during that time, and it isn't held against the applications.
 */
function measureLag(): () => number {
  let lag = 0;
  let last = now();
  const timer = setInterval(() => {
    lag += Math.max(0, now() - last - LAG_PROBE_MS);
    last = now();
  }, LAG_PROBE_MS);
  return () => {
    clearInterval(timer);
    return lag;
  };
}
