import { mkdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { FENCE, read } from '../support/samples';

/** A page's JavaScript samples, by the file name that each gives in a comment on its first line. */
export function filesOf(page: string): Record<string, string> {
  const samples = [...read(page).matchAll(FENCE)].filter((block) => block[2] === 'js');
  return Object.fromEntries(
    samples.map(([, , , code]) => {
      const name = /^\/\/ (\S+\.[cm]?js)\n/.exec(code!)?.[1];
      if (!name) throw new Error(`A sample in ${page} doesn't start with its file name:\n${code}`);
      return [name, code!];
    }),
  );
}

/** Writes files under a folder, making the folders that they need. */
export async function writeFiles(folder: string, files: Record<string, string>) {
  for (const [name, text] of Object.entries(files)) {
    await mkdir(dirname(join(folder, name)), { recursive: true });
    await writeFile(join(folder, name), text);
  }
}
