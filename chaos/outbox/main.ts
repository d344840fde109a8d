import { parseArgs } from 'node:util';
import { printVerdict, requirePositiveIntegers, runCommand } from '../command';
import { runOutbox } from './run';

const USAGE = `Usage: npm run chaos:outbox -- [options]

Commits and rolls back transactions while PostgreSQL, Redis, relays and servers are killed. It fails unless the clients
get the committed events once and in order, removed members get no later one, and live queries end up right.

  --seed N         chooses the faults and the transactions (default: 1)
  --faults N       how many (default: each kind once)
  --matching TEXT  only the faults whose name contains this`;

function readCommandLine() {
  const { seed, faults, matching } = parseArgs({
    options: {
      seed: { type: 'string', default: '1' },
      faults: { type: 'string' },
      matching: { type: 'string', default: '' },
    },
  }).values;
  requirePositiveIntegers({ seed, faults });
  return { seed: Number(seed), faults: faults === undefined ? undefined : Number(faults), matching };
}

runCommand(USAGE, readCommandLine, async (settings) => {
  printVerdict(`outbox, seed ${settings.seed}`, await runOutbox(settings));
});
