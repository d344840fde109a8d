import { execFile, type ExecFileOptions } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

/** The root of the checkout. */
export const ROOT = join(__dirname, '..');

/** Runs a program to its end and resolves its standard output. A failure or a hang rejects with all it printed. */
export function run(file: string, args: string[], options: ExecFileOptions = {}): Promise<string> {
  return new Promise((resolve, reject) => {
    const settings = { cwd: ROOT, timeout: 100_000, ...options, encoding: 'utf8' as const };
    execFile(file, args, settings, (error, stdout) => {
      if (!error) return resolve(stdout);
      const outcome = error.killed ? 'did not exit in time' : `exited with ${error.code ?? error.signal}`;
      reject(new Error(`${file} ${outcome}\n${error.message}\n${stdout}`));
    });
  });
}

/** Runs the executable of a development dependency, as `run` does. */
export function runTool(name: string, args: string[], options?: ExecFileOptions): Promise<string> {
  return run(join(ROOT, 'node_modules/.bin', name), args, options);
}

/** Whether a process is running. A zombie, which has exited but hasn't been reaped, counts as not running. */
export async function isRunning(pid: number): Promise<boolean> {
  try {
    process.kill(pid, 0);
  } catch {
    return false;
  }
  if (process.platform !== 'linux') return true;
  return !/\) Z /.test(await readFile(`/proc/${pid}/stat`, 'utf8').catch(() => ') Z '));
}
