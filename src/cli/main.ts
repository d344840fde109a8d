#!/usr/bin/env node
import { toError } from '../core/events';
import { noop } from '../util/promises';
import { HELP, readArguments, UsageError } from './arguments';
import { doctor } from './doctor';
import { inspect } from './inspect';
import { notify } from './output';
import { tail } from './tail';

/** Runs a command, and gives the exit code. Ctrl+C needs no handler, since nothing has to be cleaned up. */
async function main(): Promise<number> {
  const output = new AbortController();
  process.stdout.on('error', (error) => output.abort(error));
  process.stderr.on('error', noop);
  try {
    const [command, args] = readArguments(process.argv.slice(2));
    if (command === 'help') {
      process.stdout.write(HELP);
      return 0;
    }
    const ok = await { doctor, inspect, tail }[command](args, output.signal);
    // A reader such as `head` may leave when it has seen enough, but a full disk is a failure.
    const failure = output.signal.reason as NodeJS.ErrnoException | undefined;
    if (failure && failure.code !== 'EPIPE') throw failure;
    return ok ? 0 : 1;
  } catch (error) {
    const isMistake = error instanceof UsageError;
    notify(toError(error).message + (isMistake ? '. See --help.' : ''));
    return isMistake ? 2 : 1;
  }
}

void main().then((code) => (process.exitCode = code));
