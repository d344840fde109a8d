import { atFault, type Finding, type Verdict } from './checker';
import type { Contender } from './contender';
import type { Episode } from './history';
import { limitOf, type Outcome } from './run';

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
    timeline: timeline(outcome, contenders[index]!),
    failure,
  };
}

function summarize({ topology, faults, episodes }: Outcome, contender: Contender): Summary {
  const { crashes, recoveries, heaps } = contender;
  const verdicts = contender.verdicts(episodes);
  const sum = (pick: (verdict: Verdict) => number) => verdicts.reduce((all, one) => all + pick(one), 0);
  const lost = verdicts.flatMap((verdict) => verdict.lostSilently);
  const reordered = verdicts.flatMap((verdict) => verdict.reordered);
  const repeated = verdicts.flatMap((verdict) => verdict.repeated);
  const away = (findings: Finding[]) => findings.filter((finding) => !atFault(finding, episodes));
  const late = episodes.filter(({ index }) => recoveries[index]! > limitOf(faults[index]!));
  const times = recoveries.filter(Number.isFinite).sort((a, b) => a - b);
  const megabytes = (bytes: number) => (bytes / MB).toFixed(1);
  const heap = ({ before, after }: { before: number; after: number }) =>
    `${megabytes(before)} → ${megabytes(after)}`;

  return {
    cells: {
      topology,
      library: contender.name,
      faults: recoveries.length,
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
      'publisher heap, MB': heap(heaps.publisher),
      'subscriber heap, MB': heap(heaps.subscriber),
    },
    violations: [
      ...crashes,
      ...verdicts.flatMap(({ unsettled }) => (unsettled ? `${unsettled} publishes never settled` : [])),
      ...byFault('lost with no gap event', lost, episodes),
      ...byFault('reordered away from a fault', away(reordered), episodes),
      ...byFault('repeated away from a fault', away(repeated), episodes),
      ...late.map((episode) => `${title(episode)}: ${recoveries[episode.index]!.toFixed()} ms to flow again`),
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

/** Each fault with the events that the applications got, in milliseconds from its start. */
function timeline({ episodes }: Outcome, contender: Contender): string {
  const events = contender.histories
    .flatMap(([role, history]) => [
      ...history.of('event').map(({ at, text }) => ({ at, text: `${role}: ${text}` })),
      ...history.of('gap').map(({ at, topic }) => ({ at, text: `${role}: gap on topic ${topic}` })),
    ])
    .sort((a, b) => a.at - b.at);
  const verdicts = contender.verdicts(episodes);
  const count = (kind: 'reordered' | 'repeated', { start, end }: Episode) =>
    `${verdicts.flatMap((verdict) => verdict[kind].filter(({ at }) => start <= at && at <= end)).length} ${kind}`;
  const lines = episodes.flatMap((episode) => [
    [
      `${title(episode)}: over at ${(episode.end - episode.start).toFixed()}`,
      `${contender.recoveries[episode.index]?.toFixed()} ms to flow`,
      count('reordered', episode),
      count('repeated', episode),
    ].join(', '),
    ...events
      .filter(({ at }) => at >= episode.start && at < (episodes[episode.index + 1]?.start ?? Infinity))
      .map(({ at, text }) => `${(at - episode.start).toFixed().padStart(8)} ${text}`),
  ]);
  return `${lines.join('\n')}\n`;
}

/** How reports name a fault. */
export const title = ({ index, name }: Episode): string => `Fault ${index + 1} (${name})`;

function byFault(what: string, findings: Finding[], episodes: Episode[]): string[] {
  const groups = new Map<Episode | undefined, Finding[]>();
  for (const finding of findings) {
    const episode = episodes.findLast(({ start }) => start <= finding.at);
    if (!groups.has(episode)) groups.set(episode, []);
    groups.get(episode)!.push(finding);
  }
  return [...groups].map(([episode, group]) => {
    if (!episode) return `Before any fault: ${group.length} ${what}`;
    const [first, last] = [group[0]!, group.at(-1)!].map(({ sentAt }) => (sentAt - episode.start).toFixed());
    const topics = [...new Set(group.map(({ topic }) => topic))].join(', ');
    return `${title(episode)}: ${group.length} ${what}, sent ${first} to ${last} ms in, on topics ${topics}`;
  });
}
