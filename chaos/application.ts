import { type ChildProcess, fork } from 'node:child_process';
import { join } from 'node:path';
import { until } from '../devkit/until';
import { History } from './history';
import type { Job, Report, Request } from './worker';

const ANSWER_TIMEOUT_MS = 60_000;
const STDERR_KEPT = 2000;

/** The handle on one worker process. It takes one request at a time. */
export class Application {
  readonly history = new History();
  /** The end of what it printed, if it ended by itself. */
  crash: string | undefined;
  readonly #child: ChildProcess;
  readonly #closed: Promise<unknown>;
  #heap: number | undefined;

  constructor(readonly job: Job) {
    this.#child = fork(join(__dirname, 'worker.ts'), [JSON.stringify(job)], {
      execArgv: [...process.execArgv, '--expose-gc'],
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    });
    let stderr = '';
    this.#child.stderr!.on('data', (text) => (stderr = (stderr + text).slice(-STDERR_KEPT)));
    this.#child.on('message', ({ entries, heap }: Report) => {
      for (const entry of entries) this.history.entries.push(entry);
      this.#heap ??= heap;
    });
    this.#closed = new Promise((resolve) => this.#child.once('close', resolve)).then(() => {
      if (!this.#child.killed) this.crash = `The ${job.role} ended: ${stderr}`;
    });
  }

  /** Resolves the heap in bytes, or `NaN` if the process crashes first. */
  async ask(request: Request): Promise<number> {
    this.#heap = undefined;
    // Sending fails only to a process that has ended, which `crash` tells.
    this.#child.send(request, () => {});
    await until(() => this.#heap ?? this.crash, `the ${this.job.role} to ${request}`, ANSWER_TIMEOUT_MS);
    return this.#heap ?? NaN;
  }

  async kill(): Promise<void> {
    this.#child.kill('SIGKILL');
    await this.#closed;
  }
}
