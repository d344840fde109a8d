import { type ChildProcess, fork } from 'node:child_process';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { until } from '../../devkit/until';
import type { Note } from '../episodes';
import { now } from '../history';
import type { ProcessJob } from './engine';

const START_TIMEOUT_MS = 60_000;
const STDERR_KEPT = 2000;

/** A publisher, a relay or a server: a child process that can be killed and started again. It reports once it is ready. */
export class Service<Report extends object> {
  readonly notes: Note[] = [];
  /** The end of what it printed, for each time that it ended by itself. */
  readonly crashes: string[] = [];
  readonly #script: string;
  #child: ChildProcess | undefined;
  #closed: Promise<unknown> | undefined;

  constructor(
    private readonly role: 'publisher' | 'relay' | 'server',
    private readonly job: ProcessJob,
    private readonly onReport: (report: Report) => void,
    /** The folder that holds the role's script. */
    folder = __dirname,
  ) {
    // It is compiled once, beside the run's copy of the package. Loading tsx at each restart would cost far more.
    this.#script = join(job.library, `${role}-${process.pid}.cjs`);
    buildSync({
      entryPoints: [join(folder, `${role}.ts`)],
      outfile: this.#script,
      bundle: true,
      packages: 'external',
      platform: 'node',
    });
  }

  async start(): Promise<void> {
    const name = `${this.role} ${this.job.index}`;
    const child = (this.#child = fork(this.#script, [JSON.stringify(this.job)], {
      execArgv: [],
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    }));
    let stderr = '';
    let isReady = false;
    child.stderr!.on('data', (text) => (stderr = (stderr + text).slice(-STDERR_KEPT)));
    child.on('message', (message: Report | { note: string }) => {
      if (child.killed) return;
      if ('note' in message) return void this.notes.push({ text: `${name}: ${message.note}`, at: now() });
      isReady = true;
      this.onReport(message);
    });
    this.#closed = new Promise((resolve) => child.once('close', resolve)).then(() => {
      if (!child.killed) this.crashes.push(`The process of ${name} ended: ${stderr}`);
    });
    await until(() => isReady || this.crashes.length > 0, `${name} to start`, START_TIMEOUT_MS);
  }

  send(message: object): void {
    // Sending fails only to a process that has ended, which is either meant or listed in `crashes`.
    this.#child?.send(message, () => {});
  }

  /** Kills the process. Any report that is still on its way is ignored. */
  async kill(): Promise<void> {
    this.#child?.kill('SIGKILL');
    await this.#closed;
  }
}
