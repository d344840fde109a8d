import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';

const ANSWER_MS = 20_000;

type Commands = Record<string, () => unknown>;

/** In a child: answers the parent's commands. One that throws crashes the process, which fails the run. */
export function serve(commands: Commands): void {
  const answer = async (name: string) => process.send!({ result: await commands[name]!() });
  process.on('message', (name: string) => void answer(name));
  process.on('disconnect', () => process.exit());
}

/** A process of the soak, which runs one command at a time. */
export class Child<Own extends Commands> {
  readonly #process: ChildProcess;
  readonly #exited: Promise<unknown>;
  readonly #gone = new AbortController();

  constructor(
    private readonly name: string,
    file: string,
    job: object,
  ) {
    const execArgv = [...process.execArgv, '--expose-gc'];
    this.#process = fork(join(__dirname, file), [JSON.stringify(job)], { execArgv });
    this.#exited = once(this.#process, 'exit').then(() => this.#gone.abort());
    // A command sent to a dead process; `ask` reports that.
    this.#process.on('error', () => {});
  }

  async ask<Name extends keyof Own & string>(command: Name): Promise<Awaited<ReturnType<Own[Name]>>> {
    const late = new AbortController();
    const abort = () => late.abort();
    const timer = setTimeout(abort, this.#gone.signal.aborted ? 0 : ANSWER_MS);
    this.#gone.signal.addEventListener('abort', abort);
    try {
      if (this.#process.connected) this.#process.send(command, () => {});
      const [{ result }] = await once(this.#process, 'message', { signal: late.signal });
      return result;
    } catch {
      const { exitCode, signalCode } = this.#process;
      const end = exitCode ?? signalCode;
      throw new Error(`${this.name} ${end === null ? `didn't answer "${command}"` : `crashed (${end})`}`);
    } finally {
      clearTimeout(timer);
      this.#gone.signal.removeEventListener('abort', abort);
    }
  }

  async kill(): Promise<void> {
    this.#process.kill('SIGKILL');
    await this.#exited;
  }
}
