import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { ROOT, runTool } from '../../devkit/run';

/** Compiles the command for a test file. Its only Redis is the one in `url`, whatever the environment holds. */
export function useCommand() {
  let folder: string;
  beforeAll(async () => {
    await mkdir(join(ROOT, '.cache'), { recursive: true });
    folder = await mkdtemp(join(ROOT, '.cache/command-'));
    await runTool('tsc', ['-p', ROOT, '--noCheck', '--declaration', 'false', '--outDir', folder]);
  });
  afterAll(() => rm(folder, { recursive: true }));

  function start(url: string, ...args: string[]) {
    const env = { ...process.env, REDIS_URL: url };
    const child = spawn(process.execPath, [join(folder, 'cli/main.js'), ...args], { env });
    onTestFinished(() => void child.kill('SIGKILL'));
    const output = { stdout: '', stderr: '' };
    child.stdout.setEncoding('utf8').on('data', (text) => (output.stdout += text));
    child.stderr.setEncoding('utf8').on('data', (text) => (output.stderr += text));
    const ended = once(child, 'close').then(([code, signal]) => ({ code: code ?? signal, ...output }));
    return { child, output, ended };
  }

  return { start, run: (url: string, ...args: string[]) => start(url, ...args).ended };
}
