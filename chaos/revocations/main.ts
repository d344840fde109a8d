import { parseArgs } from 'node:util';
import { printVerdict, requirePositiveIntegers, runCommand } from '../command';
import { topologies } from '../topologies';
import { runRevocations, SAFEGUARDS, type Settings } from './run';

const USAGE = `Usage: npm run chaos:revocations -- [topologies] [options]

Races subscribe, check, revoke and publish on two servers, under faults. It fails if an event reaches a subscription
that was revoked before the event was published, or if a subscription ends without a cause.

  topologies       any of: ${Object.keys(topologies).join(', ')} (default: single, sentinel)
  --seed N         chooses the faults and the subscriptions (default: 1)
  --faults N       in each run (default: each kind once)
  --matching TEXT  only the faults whose name contains this
  --without PART   takes the hold or the barrier out of the package, so that the run is expected to fail`;

function readCommandLine() {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      seed: { type: 'string', default: '1' },
      faults: { type: 'string' },
      matching: { type: 'string', default: '' },
      without: { type: 'string' },
    },
  });
  const { seed, faults, matching, without } = values;
  requirePositiveIntegers({ seed, faults });
  if (without !== undefined && !Object.hasOwn(SAFEGUARDS, without))
    throw new Error(`--without must be hold or barrier, got "${without}"`);
  const unknown = positionals.find((name) => !Object.hasOwn(topologies, name));
  if (unknown !== undefined) throw new Error(`There is no topology named "${unknown}"`);
  return {
    names: positionals.length > 0 ? [...new Set(positionals)] : ['single', 'sentinel'],
    seed: Number(seed),
    faults: faults === undefined ? undefined : Number(faults),
    matching,
    without: without as Settings['without'],
  };
}

runCommand(USAGE, readCommandLine, async ({ names, ...settings }) => {
  const runs = names.map(async (name) => {
    printVerdict(`${name}, seed ${settings.seed}`, await runRevocations(name, settings));
  });
  await Promise.all(runs);
});
