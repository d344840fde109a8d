import { runTool } from '../../devkit/run';
import { samplesOf } from '../support/samples';
import { writeFiles } from './pages';

/** The samples of a page whose first line is a comment with a file's name, by that name. */
export function namedSamplesOf(page: string): Record<string, string> {
  return Object.fromEntries(
    samplesOf(page).flatMap(({ code }) => {
      const name = /^\s*\/\/ (\w+\.ts)\n/.exec(code)?.[1];
      return name ? [[name, code]] : [];
    }),
  );
}

/** Compiles files into a folder, and gives the compiler's complaints. */
export async function compile(cwd: string, files: Record<string, string>) {
  const compilerOptions = {
    strict: true,
    skipLibCheck: true,
    target: 'es2022',
    module: 'nodenext',
    types: ['node'],
  };
  await writeFiles(cwd, {
    ...files,
    'package.json': JSON.stringify({ type: 'module' }),
    'tsconfig.json': JSON.stringify({ compilerOptions, files: Object.keys(files) }),
  });
  return runTool('tsc', ['-p', '.'], { cwd }).catch(String);
}
