// Copies saved results into the manual's tables. bench/README.md describes how a line names its figure.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { times } from './chart';
import { figure } from './report';
import type { RowResult } from './results';
import type { AnyRow } from './row';

/** The pages whose tables hold figures, from the root of the repository. */
export const PAGES = ['README.md', 'docs/performance.md'];

/** A line of five cells whose second names a row. The last three are ours, against and the ratio. */
const LINE = /^(\|[^|\n]*\| *(`[^|\n]*)\|)[^|\n]*\|[^|\n]*\|[^|\n]*\|$/gm;

type Rows = Pick<AnyRow, 'name' | 'contenders' | 'baseline' | 'lowerIsBetter'>[];

/** Gives the page with the saved figures. A line whose figures weren't all measured stays, and is listed in `kept`. */
export function withFigures(page: string, rows: Rows, results: Record<string, RowResult>) {
  const kept: string[] = [];
  const text = page.replace(LINE, (line, start: string, source: string) => {
    const after = (word: string) => new RegExp(`${word}\`([^\`]+)\``).exec(source)?.[1];
    const row = rows.find(({ name }) => name === after('^'));
    const chosen = [after(' as '), after(' against ')];
    if (!row || chosen.some((name) => name && !(name in row.contenders))) {
      throw new Error(`No row or contender is named as in ${source.trim()}`);
    }

    const extra = after(' in ');
    const values = [chosen[0] ?? 'ours', chosen[1] ?? row.baseline ?? 'incumbent']
      .filter((name) => name in row.contenders)
      .map((name) => results[row.name]?.contenders[name])
      .map((result) => (extra ? result?.extras?.[extra] : result?.median));
    if (!values.every((value) => value !== undefined)) {
      kept.push(source.trim());
      return line;
    }

    const [ours, theirs] = values as [number, number?];
    if (theirs === undefined) return `${start} ${figure(ours)} | | |`;
    // Each further figure that the pages show is a cost.
    const ratio = extra || row.lowerIsBetter ? theirs / ours : ours / theirs;
    return `${start} ${figure(ours)} | ${figure(theirs)} | ${times(ratio)} |`;
  });
  return { text, kept };
}

/** Rewrites the pages, and gives the lines that it had to leave as they were. */
export async function writeFigures(rows: Rows, results: Record<string, RowResult>): Promise<string[]> {
  const { format, resolveConfig } = await import('prettier');
  const left: string[] = [];
  for (const page of PAGES) {
    const filepath = join(__dirname, '../..', page);
    const { text, kept } = withFigures(readFileSync(filepath, 'utf8'), rows, results);
    writeFileSync(filepath, await format(text, { ...(await resolveConfig(filepath)), filepath }));
    left.push(...kept);
  }
  return left;
}
