/** Characters with which a payload could steer a terminal, forge a line or reorder text. */
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

/** Shows unsafe characters as escapes. Those are JSON's own, so one line of JSON keeps its meaning. */
function printable(text: string): string {
  return text.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Prints one line of the result. It returns false if the reader is behind. */
export function print(line = ''): boolean {
  return process.stdout.write(`${printable(line)}\n`);
}

/** Prints a line that is no part of the result. It is dropped if the reader is behind. */
export function notify(line: string): void {
  if (!process.stderr.writableNeedDrain) process.stderr.write(`${printable(line)}\n`);
}

/** Prints records as aligned columns under their keys, followed by an empty line. */
export function printTable(records: object[]): void {
  if (records.length === 0) return;
  const header = Object.keys(records[0]!).map((key) => key.toUpperCase());
  const rows = [
    header,
    ...records.map((record) => Object.values(record).map((cell) => printable(String(cell)))),
  ];
  const widths = header.map((_, column) => Math.max(...rows.map((row) => row[column]!.length)));
  for (const row of rows)
    print(
      row
        .map((cell, column) => cell.padEnd(widths[column]!))
        .join('  ')
        .trimEnd(),
    );
  print();
}
