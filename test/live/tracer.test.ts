import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test(
  'under a tracer that has patched graphql, objects still give their tags',
  { timeout: 60_000 },
  async () => {
    const program = ['--require', 'tsx/cjs', join(__dirname, 'traced-server.cjs')];
    const { alone, shared } = JSON.parse((await promisify(execFile)(process.execPath, program)).stdout);
    const messages = [0, 1].map((version) => `next {"data":{"rows":[{"version":${version}}]}}`);
    expect(alone).toEqual({ messages, executions: 2 });
    expect(shared.messages).toEqual(messages);
  },
);
