import { parseArgs } from 'node:util';
import { runCommand } from '../command';
import { runFailovers, type Tally } from './run';

const USAGE = `Usage: npx tsx chaos/failovers/main.ts [options]

Kills primaries under Sentinel and in a Cluster, and fails if a confirmed publish is lost, repeated or out of order.

  --failovers N   failovers for each of the two topologies (default 100)
  --groups N      deployments of each topology that share them, side by side (default 4)
  --replicas N    durable.replicas, 0 or 1 (default 1). With 0, the check is expected to fail`;

function readCommandLine() {
  const { values } = parseArgs({
    options: {
      failovers: { type: 'string', default: '100' },
      groups: { type: 'string', default: '4' },
      replicas: { type: 'string', default: '1' },
    },
  });
  for (const name of ['failovers', 'groups'] as const)
    if (!/^[1-9]\d*$/.test(values[name])) throw new Error(`--${name} must be a positive integer`);
  if (!/^[01]$/.test(values.replicas)) throw new Error('--replicas must be 0 or 1');
  return {
    failovers: Number(values.failovers),
    groups: Number(values.groups),
    replicas: Number(values.replicas),
  };
}

runCommand(USAGE, readCommandLine, async ({ failovers, groups, replicas }) => {
  const shares = Array.from({ length: Math.min(groups, failovers) }, (_, index) =>
    Math.ceil((failovers - index) / groups),
  );
  const runs = (['sentinel', 'cluster'] as const).map(async (topology) => {
    const total: Tally = { confirmed: 0, rejected: 0, lost: 0, repeated: 0, reordered: 0 };
    for (const tally of await Promise.all(
      shares.map((share) => runFailovers({ topology, failovers: share, replicas })),
    ))
      for (const name of Object.keys(total) as (keyof Tally)[]) total[name] += tally[name];
    const counts = Object.entries(total).map(([name, count]) => `${count} ${name}`);
    console.log(`${topology}, ${failovers} failovers, replicas: ${replicas}: ${counts.join(', ')}`);
    if (total.confirmed === 0 || total.lost + total.repeated + total.reordered > 0) process.exitCode = 1;
  });
  await Promise.all(runs);
});
