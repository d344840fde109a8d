import { atFault, type Finding, type Verdict } from './checker';
import type { Contender } from './contender';
import { byBurst, countFaults, lateRecoveries, needlessRejections, type Note, timeline } from './episodes';
import type { Episode } from './history';
import type { Outcome } from './run';

const MB = 2 ** 20;
/** Code that is compiled during a run accounts for about a third of this. */
const HEAP_GROWTH_LIMIT = 3 * MB;

/** One contender on one topology: its line of the table, and each promise that it broke. */
interface Summary {
  cells: Record<string, string | number>;
  violations: string[];
}

/** What is printed of one topology. */
export interface Result {
  topology: string;
  rows: Summary['cells'][];
  violations: string[];
  timeline: string;
  /** Why the run ended early. */
  failure?: unknown;
}

/** A row for each contender, and the violations and timeline of the one that is judged. */
export function compare(outcome: Outcome, judged: string): Result {
  const { topology, contenders, failure } = outcome;
  const summaries = contenders.map((contender) => summarize(outcome, contender));
  const index = contenders.findIndex(({ name }) => name === judged);
  const rows = summaries.map(({ cells }) => cells);
  return {
    topology,
    rows,
    violations: summaries[index]!.violations,
    timeline: timeline(outcome.episodes, contenders[index]!.recoveries, eventsOf(contenders[index]!)),
    failure,
  };
}

function summarize({ topology, episodes }: Outcome, contender: Contender): Summary {
  const { crashes, recoveries, heaps } = contender;
  const verdicts = contender.verdicts(episodes);
  const sum = (pick: (verdict: Verdict) => number) => verdicts.reduce((all, one) => all + pick(one), 0);
  const lost = verdicts.flatMap((verdict) => verdict.lostSilently);
  const reordered = verdicts.flatMap((verdict) => verdict.reordered);
  const repeated = verdicts.flatMap((verdict) => verdict.repeated);
  const away = (findings: Finding[]) => findings.filter((finding) => !atFault(finding, episodes));
  const late = lateRecoveries(episodes, recoveries);
  const rejected = contender.histories.flatMap(([, history]) => history.of('rejected'));
  const cache = summarizeCache(contender, episodes);
  const notes = (what: string, findings: Finding[]) =>
    findings.map(({ n, topic, at }) => ({ text: `message ${n} on topic ${topic} was ${what}`, at }));
  const times = recoveries.filter(Number.isFinite).sort((a, b) => a - b);
  const megabytes = (bytes: number) => (bytes / MB).toFixed(1);
  const heap = ({ before, after }: { before: number; after: number }) =>
    `${megabytes(before)} → ${megabytes(after)}`;

  return {
    cells: {
      topology,
      library: contender.name,
      faults: countFaults(episodes),
      bursts: recoveries.length,
      confirmed: sum((verdict) => verdict.confirmed),
      rejected: sum((verdict) => verdict.rejected),
      crashes: crashes.length,
      'lost, no gap event': lost.length,
      'lost, gap event': sum((verdict) => verdict.lostWithGap),
      'lost between nodes': sum((verdict) => verdict.lostBetweenNodes),
      'reordered (away from a fault)': `${reordered.length} (${away(reordered).length})`,
      'repeated (away from a fault)': `${repeated.length} (${away(repeated).length})`,
      'ms to flow: median, worst': [times[times.length >> 1], times.at(-1)]
        .map((ms) => ms?.toFixed() ?? '-')
        .join(', '),
      'late (restarted)': `${late.length} (${recoveries.length - times.length})`,
      ...cache.cells,
      'publisher heap, MB': heap(heaps.publisher),
      'subscriber heap, MB': heap(heaps.subscriber),
    },
    violations: [
      ...crashes,
      ...verdicts.flatMap(({ unsettled }) => (unsettled ? `${unsettled} publishes never settled` : [])),
      ...byBurst(notes('lost with no gap event', lost), episodes),
      ...byBurst(notes('reordered away from a fault', away(reordered)), episodes),
      ...byBurst(notes('repeated away from a fault', away(repeated)), episodes),
      ...byBurst(needlessRejections(rejected, episodes), episodes),
      ...cache.violations,
      ...late,
      ...Object.entries(heaps)
        .filter(([, { before, after }]) => after - before > HEAP_GROWTH_LIMIT)
        .map(([role, sizes]) => `The ${role}'s heap grew: ${heap(sizes)} MB`),
    ],
  };
}

/** The rows as a Markdown table. */
export function table(rows: Result['rows']): string {
  const header = Object.keys(rows[0]!);
  const lines = [header, header.map(() => '---'), ...rows.map((cells) => Object.values(cells))];
  return lines.map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

/** The events that the applications got. */
function eventsOf(contender: Contender): Note[] {
  return contender.histories.flatMap(([role, history]) => [
    ...history.of('event').map(({ at, text }) => ({ at, text: `${role}: ${text}` })),
    ...history.of('gap').map(({ at, topic }) => ({ at, text: `${role}: gap on topic ${topic}` })),
  ]);
}

/** The cache's cells of the table, and each promise that it broke. */
function summarizeCache(contender: Contender, episodes: Episode[]): Summary {
  const verdicts = contender.cacheVerdicts(episodes);
  const sum = (count: 'hits' | 'invalidations' | 'staleInFailover') =>
    verdicts.reduce((all, one) => all + one[count], 0);
  const stale = verdicts
    .flatMap((verdict) => verdict.stale)
    .map(({ key, at }) => ({ text: `the cache served key ${key} from before its invalidation`, at }));
  const unproven = contender.name === 'ours' && (sum('hits') === 0 || sum('invalidations') === 0);
  return {
    cells: {
      'cache hits': sum('hits'),
      'stale (in a failover)': `${stale.length + sum('staleInFailover')} (${sum('staleInFailover')})`,
    },
    violations: [
      ...byBurst(stale, episodes),
      ...(unproven ? ['The cache had no hit, or no invalidation'] : []),
    ],
  };
}
