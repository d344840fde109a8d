import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import type { ServerProcess } from './process';

/** Whether a container engine answers. Loads `testcontainers`, which is slow, only if there may be one. */
export async function hasContainerEngine(): Promise<boolean> {
  const signs = [
    '/var/run/docker.sock',
    join(homedir(), '.docker/run/docker.sock'),
    join(homedir(), '.docker/desktop/docker.sock'),
    join(homedir(), '.testcontainers.properties'),
    join(process.env.XDG_RUNTIME_DIR ?? '/run', 'docker.sock'),
  ];
  if (!process.env.DOCKER_HOST && !signs.some((path) => existsSync(path))) return false;
  const { getContainerRuntimeClient } = await import('testcontainers');
  return getContainerRuntimeClient().then(
    () => true,
    () => false,
  );
}

/**
 * Runs Redis in a container on the host's network, so that Cluster nodes and replicas reach each other on
 * loopback as processes do. Docker Desktop needs "Enable host networking" for that.
 */
export async function runContainer(image: string, dir: string, args: string[]): Promise<ServerProcess> {
  const { GenericContainer, getContainerRuntimeClient, Wait } = await import('testcontainers');
  const started = await new GenericContainer(image)
    .withNetworkMode('host')
    .withUser(`${process.getuid?.() ?? 0}`)
    .withBindMounts([{ source: dir, target: '/data' }])
    .withCommand(['redis-server', ...args])
    .withWaitStrategy(Wait.forLogMessage(/Server initialized/))
    .start();
  const container = (await getContainerRuntimeClient()).container.getById(started.getId());
  let running = true;
  return {
    pid: (await container.inspect()).State.Pid,
    get running() {
      return running;
    },
    signal: (signal) => void container.kill({ signal }),
    async end(signal) {
      if (!running) return;
      running = false;
      await container.kill({ signal: 'SIGCONT' });
      await started.stop({ timeout: signal === 'SIGKILL' ? 0 : 15_000 });
    },
  };
}
