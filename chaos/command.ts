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
