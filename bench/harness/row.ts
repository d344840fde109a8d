/** Where a Redis listens. Rows that start no servers of their own get this one. */
export interface Address {
  host: string;
  port: number;
}

/** What a contender is given for one sample. */
export interface Run<Servers = Address> {
  servers: Servers;
  /** How long a time-boxed workload keeps starting new work, in ms. */
  duration: number;
  /** True for the first sample, which is thrown away. A workload of a fixed size may do less. */
  warmUp: boolean;
}

/** One measurement, in the row's unit. */
export interface Sample {
  value: number;
  /** Further figures by their unit. Their medians are reported without a ratio. */
  extras?: Record<string, number>;
}

/** Sets up, measures, checks what was delivered and cleans up. Throws if the check fails. */
export type Contender<Servers = Address> = (run: Run<Servers>) => Promise<Sample>;

/** One line of the results table. List it in `rows/index.ts`. */
export interface Row<Servers = Address> {
  /** The command line selects rows by the start of this name. */
  name: string;
  title: string;
  unit: string;
  /** Set for times and sizes, so that a ratio above 1 always means that `ours` is better. */
  lowerIsBetter?: boolean;
  /** Each runs in a process of its own. Ratios are those of the one named `ours` to the others. */
  contenders: Record<string, Contender<Servers>>;
  /** The contender that `must` and `aim` refer to. Default: `incumbent`. */
  baseline?: string;
  must?: number;
  aim?: number;
  /** For slow rows: the rounds to run when the command line names no number. */
  rounds?: number;
  /** How long one sample may take before its process is ended, in ms. */
  timeout?: number;
  /** Starts the row's own servers in place of the shared Redis. `servers` must survive JSON. */
  start?(): Promise<{ servers: Servers; stop(): Promise<unknown> }>;
}

/** A row whose kind of servers the harness has no need to know. */
export type AnyRow = Omit<Row<never>, 'start'> & Pick<Row<unknown>, 'start'>;
