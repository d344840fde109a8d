import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { chown, mkdtemp } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** One run of a server, as a child process or in a container. */
export interface ServerProcess {
  readonly pid: number;
  readonly running: boolean;
  signal(signal: NodeJS.Signals): void;
  /** Sends the signal and resolves once the process is gone. */
  end(signal: NodeJS.Signals): Promise<void>;
}

/** A temporary folder, and the server that runs in it. Neither outlives this process. */
export interface Workspace {
  dir: string;
  /** The file that takes the server's output. */
  log: string;
  /** Starts the server. The previous one must have ended. */
  run(binary: string, args: string[]): Promise<ServerProcess>;
  remove(): Promise<void>;
}

// An exit handler doesn't run on SIGKILL or in a terminated worker, but a pipe closes in every case. The
// watchdog remembers the last process id that it was sent, and cleans up when its input ends.
const WATCHDOG = 'while read -r line; do pid=$line; done; [ -z "$pid" ] || kill -9 "$pid"; rm -rf "$1"';

/** A user of the operating system. */
export interface User {
  uid: number;
  gid: number;
}

/** Under root, the user for a server that refuses to run as root. Anyone else runs it themselves. */
export function unprivilegedUser(): User | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

/** Makes a workspace for one server, which runs as `user` if there is one. It doesn't keep this process alive. */
export async function createWorkspace(user?: User): Promise<Workspace> {
  const dir = await mkdtemp(join(tmpdir(), 'graphql-redis-pubsub-'));
  if (user) await chown(dir, user.uid, user.gid);
  const log = join(dir, 'server.log');
  const watchdog = spawn('/bin/sh', ['-c', WATCHDOG, 'watchdog', dir], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  await once(watchdog, 'spawn');
  const removed = once(watchdog, 'exit');
  watchdog.unref();

  async function run(binary: string, args: string[]): Promise<ServerProcess> {
    const output = openSync(log, 'a');
    // The server is detached, so that Ctrl-C reaches only this process, which can then close its clients first.
    const child = spawn(binary, args, {
      ...user,
      cwd: dir,
      detached: true,
      stdio: ['ignore', output, output],
    });
    closeSync(output);
    await once(child, 'spawn');
    watchdog.stdin.write(`${child.pid}\n`);
    const exited = once(child, 'exit').then(() => watchdog.stdin.write('\n'));
    child.unref();
    return {
      pid: child.pid!,
      get running() {
        return child.exitCode === null && child.signalCode === null;
      },
      signal: (signal) => void child.kill(signal),
      async end(signal) {
        child.ref();
        child.kill(signal);
        // A frozen process handles no signal until it runs again.
        child.kill('SIGCONT');
        await exited;
      },
    };
  }

  async function remove() {
    watchdog.ref();
    watchdog.stdin.end();
    await removed;
  }

  return { dir, log, run, remove };
}
