import { type ChildProcess, fork } from 'node:child_process';
import type { Profiler } from 'node:inspector';
import { join } from 'node:path';
import type { Run, Sample } from './row';

/** What the harness asks of a worker. */
export type Request =
  { type: 'sample'; run: Run<unknown> } | { type: 'start-profile' } | { type: 'stop-profile' };

/** The harness's handle on the process of one contender. It takes one request at a time. */
export class ContenderProcess {
  readonly #child: ChildProcess;
  readonly #exited: Promise<unknown>;
  readonly #timeout: number;
  #settle?: (reply: { result?: unknown; error?: string }) => void;

  /** Resolves when the process has loaded, so that its start-up doesn't disturb another contender's sample. */
  readonly ready: Promise<unknown>;

  /** `checkout` is the folder whose build and benchmarks the process runs. */
  constructor(row: string, contender: string, timeout: number, checkout = join(__dirname, '../..')) {
    this.#timeout = timeout;
    this.#child = fork(join(checkout, 'bench/harness/worker.ts'), [row, contender], {
      execArgv: [...process.execArgv, '--expose-gc'],
      env: { ...process.env, NODE_ENV: 'production' },
    });
    this.#child.on('message', (reply: object) => this.#settle?.(reply));
    this.#child.on('error', (error) => this.#settle?.({ error: error.message }));
    this.#exited = new Promise((resolve) =>
      this.#child.once('exit', (code, signal) => resolve(signal ?? code)),
    );
    void this.#exited.then((cause) => this.#settle?.({ error: `exited with ${String(cause)}` }));
    this.ready = this.#reply();
  }

  sample(run: Run<unknown>): Promise<Sample> {
    return this.#ask({ type: 'sample', run });
  }

  startProfile(): Promise<unknown> {
    return this.#ask({ type: 'start-profile' });
  }

  stopProfile(): Promise<Profiler.Profile> {
    return this.#ask({ type: 'stop-profile' });
  }

  async stop(): Promise<void> {
    this.#child.kill('SIGKILL');
    await this.#exited;
  }

  #ask<T>(request: Request): Promise<T> {
    this.#child.send(request);
    return this.#reply();
  }

  #reply<T>(): Promise<T> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(reject, this.#timeout, new Error(`timed out after ${this.#timeout / 1000} s`));
      this.#settle = ({ result, error }) => {
        clearTimeout(timer);
        if (error === undefined) resolve(result as T);
        else reject(new Error(`failed: ${error.split('\n')[0]}`));
      };
    });
  }
}
