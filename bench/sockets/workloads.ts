import { until } from '../../devkit/until';
import type { Workload } from '../engines';
import type { Load } from '../servers';
import { heapUsed } from '../workloads/idle';
import { watchEventLoop } from '../workloads/stall';
import { onSockets } from './rig';

const AT_A_TIME = 10;
const WARM_UP_MS = 1000;
/** This is enough to fill the stalled client's kernel buffers, of several MB, within a few hundred events. */
const STALLED_SUBSCRIPTIONS = 100;

/** Results for each second of the server's processor time, user and system, on all its threads. */
export function perCpuSecond(load: Load, clients: number): Workload {
  return onSockets(load, async (rig, { duration }) => {
    await rig.ask('connect', { clients });
    await rig.live(clients);
    await rig.ask('bursts', { size: AT_A_TIME, ms: WARM_UP_MS });

    const [start, before] = [performance.now(), process.cpuUsage()];
    const results = await rig.ask('bursts', { size: AT_A_TIME, ms: 2 * duration });
    const { user, system } = process.cpuUsage(before);
    return {
      value: (results * 1e6) / (user + system),
      extras: { 'results/s by the clock': (results * 1000) / (performance.now() - start) },
    };
  });
}

/** The median time from publish to client at one event a second, and what the sockets cost the server. */
export function manySockets(load: Load, size: number): Workload {
  return onSockets(load, async (rig, { warmUp }) => {
    const clients = warmUp ? size / 10 : size;
    const before = await memoryUsed();
    await rig.ask('connect', { clients });
    await rig.live(clients);
    await rig.ask('bursts', { size: 1, ms: 0 });
    const bytesEach = ((await memoryUsed()) - before) / clients;

    const stopWatching = watchEventLoop();
    const { median, p99 } = await rig.ask(
      'paced',
      warmUp ? { events: 10, interval: 50 } : { events: 5, interval: 1000 },
    );
    const stall = await stopWatching();
    return {
      value: median,
      extras: { 'ms at p99': p99, 'ms longest stall': stall, 'bytes per socket': bytesEach },
    };
  });
}

/** The median time from publish to client beside a client that has stopped reading, and before it came. */
export function besideStalled(load: Load, clients: number): Workload {
  return onSockets(load, async (rig, { warmUp }) => {
    const pace = { events: warmUp ? 10 : 100, interval: 20 };
    await rig.ask('connect', { clients });
    await rig.live(clients);
    await rig.ask('bursts', { size: 1, ms: WARM_UP_MS });
    const without = await rig.ask('paced', pace);

    await rig.ask('connectStalled', { subscriptions: STALLED_SUBSCRIPTIONS });
    await rig.live(clients + STALLED_SUBSCRIPTIONS);
    const stalled = [...rig.sockets].at(-1)!;
    await until(async () => {
      await rig.ask('bursts', { size: AT_A_TIME, ms: 100 });
      return stalled.bufferedAmount > 0;
    }, 'the stalled socket to fill');

    const beside = await rig.ask('paced', pace);
    if (stalled.readyState !== stalled.OPEN || stalled.bufferedAmount === 0) {
      throw new Error('the stalled socket did not stay open and full');
    }
    return {
      value: beside.median,
      extras: {
        'ms at p99': beside.p99,
        'ms without it': without.median,
        'ms at p99 without it': without.p99,
      },
    };
  });
}

/** The live heap, and the buffers outside it. */
async function memoryUsed(): Promise<number> {
  return (await heapUsed()) + process.memoryUsage().external;
}
