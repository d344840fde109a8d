// Builds examples/tracker, and runs two servers of it on a PostgreSQL and a Redis of their own, until Ctrl+C.
import { type ChildProcess, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import { installExample } from '../devkit/install-example';
import { startPostgres } from '../devkit/postgres';
import { createWorkspace } from '../devkit/process';
import { startRedis } from '../devkit/redis-server';
import { ROOT } from '../devkit/run';
import { pack } from '../test/package/pack';

const DIR = join(ROOT, '.cache/tracker');
const PORT = Number(process.env.PORT ?? 4000);

async function main() {
  console.log('Building the tracker...');
  const library = await createWorkspace();
  await installExample('tracker', await pack(library.dir), DIR);
  await library.remove();

  const [postgres, redis] = await Promise.all([startPostgres(), startRedis()]);
  console.log(`PostgreSQL is at ${postgres.url}, and Redis at ${redis.url} (pid ${redis.pid}).`);
  const env = {
    ...process.env,
    NODE_ENV: 'production',
    DATABASE_URL: postgres.url,
    REDIS_URL: redis.url,
    JWT_SECRET: randomBytes(32).toString('hex'),
  };
  const servers = [PORT, PORT + 1].map((port) =>
    spawn(process.execPath, ['dist/server/main.js'], {
      cwd: DIR,
      env: { ...env, PORT: `${port}` },
      stdio: ['ignore', 'pipe', 'inherit'],
    }),
  );
  const exits = servers.map((server) => once(server, 'exit'));
  const stop = () => servers.forEach((server) => server.killed || server.kill());
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, stop);

  const listening = (server: ChildProcess) => once(server.stdout!, 'data');
  if (
    await Promise.race([
      Promise.all(servers.map(listening)).then(() => true),
      Promise.race(exits).then(() => false),
    ])
  ) {
    // A browser keeps cookies by name and not by port, so two names give two sessions.
    console.log(`\nSign in as two users, at http://127.0.0.1:${PORT} and http://localhost:${PORT + 1}.`);
    console.log('Press Ctrl+C to stop.');
  } else {
    process.exitCode = 1;
    stop();
  }
  await Promise.all(exits);
  await Promise.all([postgres.stop(), redis.stop()]);
}

main().catch((error: Error) => {
  console.error(`The tracker failed to start: ${error.message}`);
  process.exit(1);
});
