/** Runs a command. A bad command line prints the usage and exits with 2, and a failure exits with 1. */
export function runCommand<Settings>(
  usage: string,
  readCommandLine: () => Settings,
  main: (settings: Settings) => Promise<unknown>,
): void {
  try {
    main(readCommandLine()).catch((error: unknown) => {
      console.error(error);
      process.exit(1);
    });
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${usage}`);
    process.exitCode = 2;
  }
}

/** Throws unless each of these options is absent or a positive integer. */
export function requirePositiveIntegers(options: Record<string, string | undefined>): void {
  for (const [name, value] of Object.entries(options))
    if (value !== undefined && !/^[1-9]\d*$/.test(value))
      throw new Error(`--${name} must be a positive integer, got "${value}"`);
}

/** What came of one run. */
export interface Verdict {
  /** Counts by their headings. */
  row: Record<string, number>;
  problems: string[];
  timelineFile: string;
}

/** Prints a run's counts. If it had problems, it prints those too, and the command will exit with 1. */
export function printVerdict(title: string, { row, problems, timelineFile }: Verdict): void {
  const counts = Object.entries(row).map(([heading, count]) => `  ${heading}: ${count}`);
  console.log([title, ...counts].join('\n'));
  if (problems.length === 0) return;
  console.log([`  Timeline in ${timelineFile}`, ...problems.map((text) => `  - ${text}`)].join('\n'));
  process.exitCode = 1;
}
