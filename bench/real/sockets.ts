import type { Socket } from 'node:net';
import type { Workload } from '../engines';
import type { Run, Sample } from '../harness/row';
import { type Database, openDatabase } from '../loaders/database';
import type { Load } from '../servers';
import { onRig, overWebSockets, type Rig } from '../sockets/rig';
import { heapUsed } from '../workloads/idle';
import type { FeedOptions } from './clients';
import { overHttp } from './http-server';
import { FEEDS, postSchema } from './posts';

const SOCKETS = 1000;
const WARM_UP_SOCKETS = 200;
const WARM_UP_MS = 250;

/** Results for each second of the server's processor time. An event is published once all have the one before. */
export function resultsPerCpuSecond(load: Load, options: FeedOptions = {}): Workload {
  return onFeeds(load, options, async (rig, clients, { duration }, database) => {
    await join(rig, clients, options);
    await rig.ask('oneAtATime', { ms: WARM_UP_MS });
    // The garbage of joining would otherwise be collected at the expense of the results.
    gc!();
    await rig.ask('oneAtATime', { ms: 0 });

    const [readsBefore, bytesBefore] = [database?.reads ?? 0, bytesSent(rig)];
    const before = process.cpuUsage();
    const results = await rig.ask('oneAtATime', { ms: duration });
    const seconds = cpuSecondsSince(before);
    const extras: Sample['extras'] = { 'µs each': (seconds * 1e6) / results };
    if (database) extras['queries per event'] = ((database.reads - readsBefore) * clients) / results;
    if (!options.http) extras['bytes each'] = (bytesSent(rig) - bytesBefore) / results;
    return { value: results / seconds, extras };
  });
}

/** Sockets for each second of the server's processor time, from connecting until all their subscriptions are live. */
export function joinsPerCpuSecond(load: Load): Workload {
  return async (engine, run) => {
    let [joined, seconds] = [0, 0];
    const joinOnce = onFeeds(load, {}, async (rig, clients) => {
      gc!();
      const before = process.cpuUsage();
      await join(rig, clients);
      seconds += cpuSecondsSince(before);
      joined += clients;
      await rig.ask('oneAtATime', { ms: 0 });
      return { value: joined / seconds, extras: { 'µs each': (seconds * 1e6) / joined } };
    });
    // A fast server is given another crowd, on a fresh rig, until it has been counted for long enough.
    for (;;) {
      const sample = await joinOnce(engine, run);
      if (seconds * 1000 >= run.duration) return sample;
    }
  };
}

/** Sockets or responses per MB of the server's live heap, once each of their subscriptions has had a result. */
export function socketsPerMegabyte(load: Load, options: FeedOptions = {}): Workload {
  return onFeeds(load, options, async (rig, clients) => {
    const heapBefore = await heapUsed();
    const externalBefore = process.memoryUsage().external;
    await join(rig, clients, options);
    const sockets = options.http ? clients * FEEDS.length : clients;
    await rig.ask('oneAtATime', { ms: 0 });
    const bytesEach = ((await heapUsed()) - heapBefore) / sockets;
    const externalEach = (process.memoryUsage().external - externalBefore) / sockets;
    return {
      value: 1e6 / bytesEach,
      extras: { 'bytes each': bytesEach, 'more outside the heap': externalEach },
    };
  });
}

function onFeeds(
  load: Load,
  options: FeedOptions,
  measure: (rig: Rig, clients: number, run: Run, database: Database | undefined) => Promise<Sample>,
): Workload {
  const listen = options.http ? overHttp(load) : overWebSockets(load, options);
  return async (engine, run) => {
    const database = options.database ? await openDatabase() : undefined;
    const clients = run.warmUp ? WARM_UP_SOCKETS : SOCKETS;
    const workload = onRig(
      listen,
      (rig) => measure(rig, clients, run, database),
      (source) => postSchema(source, database),
    );
    return workload(engine, run);
  };
}

async function join(rig: Rig, clients: number, options: FeedOptions = {}): Promise<void> {
  await rig.ask('joinFeeds', { clients, ...options });
  await rig.live(clients * FEEDS.length);
}

/** What the server has written to all its WebSockets, with the frames' headers. */
export function bytesSent({ sockets }: Pick<Rig, 'sockets'>): number {
  let bytes = 0;
  for (const socket of sockets) bytes += (Reflect.get(socket, '_socket') as Socket).bytesWritten;
  return bytes;
}

/** User and system time, on all the threads of this process. */
export function cpuSecondsSince(before: NodeJS.CpuUsage): number {
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1e6;
}
