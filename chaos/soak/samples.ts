/** The sizes that must stay flat, and how much each may grow from the early window to the last. */
const GAUGES = {
  heap: { title: 'heap MB', allowed: () => 1.5 },
  buffers: { title: 'buffers MB', allowed: () => 4 },
  handles: { title: 'handles', allowed: (early: number) => 10 + early / 4 },
  subscriptions: { title: 'subscriptions', allowed: (early: number) => 10 + early / 4 },
  keys: { title: 'keys', allowed: (early: number) => 20 + early / 4 },
  channels: { title: 'channels', allowed: (early: number) => 10 + early / 4 },
};
const COUNTERS = ['faults', 'sockets', 'published', 'results', 'dropped'] as const;
const MAX_WARM_UP_MINUTES = 3;
const MIN_SAMPLES = 3;

type Gauge = keyof typeof GAUGES;

/** One look at the system. Memory and handles are those of the larger server, and counters run from the start. */
export type Sample = Record<Gauge | (typeof COUNTERS)[number] | 'minute', number>;

const gauges = Object.keys(GAUGES) as Gauge[];
const titles = ['minute', ...COUNTERS, ...gauges.map((gauge) => GAUGES[gauge].title)];
const show = (value: number): string => String(Number(value.toFixed(2)));
const line = (cells: string[]): string =>
  cells.map((cell, i) => cell.padStart(Math.max(7, titles[i]!.length))).join('  ');

function median(samples: Sample[], gauge: Gauge): number {
  return samples.map((sample) => sample[gauge]).toSorted((a, b) => a - b)[samples.length >> 1]!;
}

/** The first line of the table. */
export const HEADER = line(titles);

/** One line of the table: the counters at the end of these samples, and the medians of their gauges. */
export function row(samples: Sample[]): string {
  const last = samples.at(-1)!;
  const counters = COUNTERS.map((name) => last[name]);
  return line([last.minute, ...counters, ...gauges.map((gauge) => median(samples, gauge))].map(show));
}

/** Compares the fifth of the run that follows the warm-up with its last fifth. */
export function judge(samples: Sample[], minutes: number): { lines: string[]; problems: string[] } {
  const warm = Math.min(minutes * 0.4, MAX_WARM_UP_MINUTES);
  const span = minutes / 5;
  const early = samples.filter(({ minute }) => minute >= warm && minute < warm + span);
  const late = samples.filter(({ minute }) => minute >= minutes - span);
  if (Math.min(early.length, late.length) < MIN_SAMPLES) {
    return { lines: [], problems: ['There are too few samples to judge: run for longer'] };
  }

  const lines = [
    `Medians of minutes ${show(warm)} to ${show(warm + span)}, and from ${show(minutes - span)} on:`,
  ];
  const problems: string[] = [];
  for (const gauge of gauges) {
    const { title, allowed } = GAUGES[gauge];
    const [before, after] = [median(early, gauge), median(late, gauge)];
    const limit = before + allowed(before);
    const change = `${show(before)} -> ${show(after)} (limit ${show(limit)})`;
    lines.push(`  ${title.padEnd(14)}${change}`);
    if (after > limit) problems.push(`Not flat: ${title} ${change}`);
  }
  return { lines, problems };
}
