// Reads the one ACL of the manual, so that tests prove the very rules that users copy.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../devkit/run';

const section = readFileSync(join(ROOT, 'docs/production.md'), 'utf8').split('\n## The ACL\n')[1]!;

/** The rules in the rows of the table that start with these words. */
export function rulesOf(...rows: string[]): string[] {
  return rows.flatMap((row) => {
    const line = section.split('\n').find((text) => text.startsWith(`| ${row}`));
    if (!line) throw new Error(`The ACL has no row for ${row}`);
    const spans = line.split(' | ')[1]!.match(/(?<=`)(?:[+&~]|reset)[^`]+/g)!;
    return spans.join(' ').replaceAll('\\', '').split(' ');
  });
}

/** The arguments of `ACL` for the user `app`, with what every engine needs and with these rows. */
export const aclOf = (...rows: string[]) => [
  ...'SETUSER app on >password'.split(' '),
  ...rulesOf('Every engine', ...rows),
];

/** The arguments of the page's own `ACL` command. */
export const wholeAcl = () => /^ACL (SETUSER .*)/m.exec(section)![1]!.split(' ');
