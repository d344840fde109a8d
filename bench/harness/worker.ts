// The process of one contender in one row. It answers each request from `ContenderProcess` in turn.
import { Session } from 'node:inspector/promises';
import { rows } from '../rows';
import type { Request } from './contender-process';
import type { Run } from './row';

const [rowName, contenderName = ''] = process.argv.slice(2);
const contender = rows.find((row) => row.name === rowName)!.contenders[contenderName]!;
const inspector = new Session();

async function answer(request: Request): Promise<unknown> {
  if (request.type === 'sample') {
    // One sample must not pay for the garbage of the one before.
    gc!();
    return contender(request.run as Run<never>);
  }
  if (request.type === 'start-profile') {
    inspector.connect();
    await inspector.post('Profiler.enable');
    await inspector.post('Profiler.setSamplingInterval', { interval: 250 });
    return inspector.post('Profiler.start');
  }
  return (await inspector.post('Profiler.stop')).profile;
}

function fail(error: unknown): void {
  console.error(error);
  process.send!({ error: error instanceof Error ? error.message : String(error) });
}

process.on('message', (request: Request) => {
  answer(request).then((result) => process.send!({ result }), fail);
});
process.on('uncaughtException', fail);
process.on('disconnect', () => process.exit());
process.send!({ result: 'ready' });
