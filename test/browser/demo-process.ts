import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { ROOT } from '../../devkit/run';
import { until } from '../../devkit/until';

/** Runs what `npm start` runs, on servers of its own unless `env` names one, and waits for the page's address. */
export async function serveDemo(args: string[] = [], env = {}) {
  const child = spawn(
    process.execPath,
    [require.resolve('tsx/cli'), '--tsconfig', 'examples/tsconfig.json', 'examples/chat/main.ts', ...args],
    { cwd: ROOT, env: { ...process.env, REDIS_URL: '', MQTT_URL: '', ...env } },
  );
  const closed = once(child, 'close');
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  async function stop() {
    child.kill('SIGTERM');
    await closed;
  }
  function address() {
    if (child.exitCode !== null) throw new Error(`The demo ended:\n${output}`);
    return /Open (http\S+)/.exec(output)?.[1];
  }
  try {
    return { url: await until(address, 'the demo to serve', 50_000), output: () => output, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
