import type { Episode } from '../history';
import { type Result, title } from '../report';
import { limitOf } from '../run';
import { check, type Violation } from './checker';
import type { DurableOutcome } from './run';

const SHOWN_PER_FAULT = 4;

/** Checks every topic of one topology, and adds up its record. */
export function judge(outcome: DurableOutcome): Result {
  const { topology, faults, episodes, fleet, ledger, failure } = outcome;
  const published = <Type extends 'confirmed' | 'rejected' | 'unsettled'>(type: Type) =>
    fleet.publishers.flatMap(({ history }) => history.of(type));
  const read = (type: 'delivered' | 'history lost' | 'gap') =>
    fleet.subscribers.flatMap(({ history }) => history.of(type));
  const confirmed = published('confirmed');
  const verdicts = ledger.logs.map((log, topic) =>
    check({
      log,
      confirmed: confirmed.filter((message) => message.topic === topic),
      readers: new Map(
        fleet.readers.map(({ name, history }) => [
          name,
          history.entries.filter(
            (entry) => entry.reader === name && 'topic' in entry && entry.topic === topic,
          ),
        ]),
      ),
      episodes,
      lossy: episodes.filter(({ index }) => faults[index]!.lossy),
      drained: !failure,
    }),
  );
  const broken = [
    ...verdicts.flatMap(({ violations }, topic) =>
      violations.map(({ text, at }) => ({ text: `topic ${topic}: ${text}`, at })),
    ),
    ...read('gap').map(({ at }) => ({ text: 'a durable topic got a gap event', at })),
  ];
  const late = episodes.filter(({ index }) => fleet.recoveries[index]! > limitOf(faults[index]!));
  const others = [
    ...fleet.all.flatMap(({ crash }) => crash ?? []),
    ...published('unsettled').flatMap(({ count }) => (count ? `${count} publishes never settled` : [])),
    ...late.map(
      (episode) => `${title(episode)}: ${fleet.recoveries[episode.index]!.toFixed()} ms to flow again`,
    ),
  ];
  const row = {
    topology,
    faults: fleet.recoveries.length,
    confirmed: confirmed.length,
    rejected: published('rejected').length,
    'lost by Redis': verdicts.reduce((sum, { lostByRedis }) => sum + lostByRedis, 0),
    delivered: read('delivered').length,
    '`HISTORY_LOST`': read('history lost').length,
    violations: broken.length + others.length,
  };
  return {
    topology,
    rows: [row],
    violations: [...others, ...byFault(broken, episodes)],
    timeline: timeline(outcome, broken),
    failure,
  };
}

function byFault(violations: Violation[], episodes: Episode[]): string[] {
  const groups = new Map<Episode | undefined, string[]>();
  for (const { text, at } of violations) {
    const episode = episodes.findLast(({ start }) => start <= at);
    if (!groups.has(episode)) groups.set(episode, []);
    groups.get(episode)!.push(text);
  }
  return [...groups].map(([episode, texts]) =>
    [
      `${episode ? title(episode) : 'Before any fault'}: ${texts.length}, such as`,
      ...texts.slice(0, SHOWN_PER_FAULT),
    ].join('\n      '),
  );
}

/** Each fault with what the applications saw, in milliseconds from its start. */
function timeline({ episodes, fleet }: DurableOutcome, violations: Violation[]): string {
  const events = fleet.all
    .flatMap(({ job, history }) => {
      const who = `${job.role} ${job.part!.from ?? Object.keys(job.part!.readers!).join('+')}`;
      return [
        ...history.of('event').map(({ at, text }) => ({ at, text: `${who}: ${text}` })),
        ...history
          .of('history lost')
          .map(({ at, reader, topic }) => ({ at, text: `${reader}: HISTORY_LOST on topic ${topic}` })),
      ];
    })
    .concat(violations.map(({ at, text }) => ({ at, text: `VIOLATION on ${text}` })))
    .sort((a, b) => a.at - b.at);
  const lines = episodes.flatMap((episode) => [
    `${title(episode)}: over at ${(episode.end - episode.start).toFixed()}, ${fleet.recoveries[episode.index]?.toFixed()} ms to flow`,
    ...events
      .filter(({ at }) => at >= episode.start && at < (episodes[episode.index + 1]?.start ?? Infinity))
      .map(({ at, text }) => `${(at - episode.start).toFixed().padStart(8)} ${text}`),
  ]);
  return `${lines.join('\n')}\n`;
}
