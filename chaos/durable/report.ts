import { byBurst, countFaults, lateRecoveries, needlessRejections, type Note, timeline } from '../episodes';
import { overlaps } from '../history';
import type { Result } from '../report';
import { check } from './checker';
import type { DurableOutcome } from './run';

/** Checks every topic of one topology, and adds up its record. */
export function judge(outcome: DurableOutcome): Result {
  const { topology, episodes, fleet, ledger, failure } = outcome;
  const published = <Type extends 'confirmed' | 'rejected' | 'unsettled'>(type: Type) =>
    fleet.publishers.flatMap(({ history }) => history.of(type));
  const read = (type: 'delivered' | 'history lost' | 'gap' | 'refused') =>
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
      lossy: episodes.filter(({ lossy }) => lossy),
      drained: !failure,
    }),
  );
  const refusing = episodes.filter(({ refuses }) => refuses);
  const broken = [
    ...verdicts.flatMap(({ violations }, topic) =>
      violations.map(({ text, at }) => ({ text: `topic ${topic}: ${text}`, at })),
    ),
    ...read('gap').map(({ at }) => ({ text: 'a durable topic got a gap event', at })),
    ...read('refused')
      .filter(({ at }) => !overlaps(refusing, at, at))
      .map(({ at }) => ({ text: 'a subscription was refused without cause', at })),
    ...needlessRejections(published('rejected'), episodes),
  ];
  const others = [
    ...fleet.all.flatMap(({ crash }) => crash ?? []),
    ...published('unsettled').flatMap(({ count }) => (count ? `${count} publishes never settled` : [])),
    ...lateRecoveries(episodes, fleet.recoveries),
  ];
  const row = {
    topology,
    faults: countFaults(episodes),
    bursts: fleet.recoveries.length,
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
    violations: [...others, ...byBurst(broken, episodes)],
    timeline: timeline(episodes, fleet.recoveries, notesOf(outcome, broken)),
    failure,
  };
}

/** What the applications saw, and the violations. */
function notesOf({ fleet }: DurableOutcome, violations: Note[]): Note[] {
  return fleet.all
    .flatMap(({ job, history }) => {
      const who = `${job.role} ${job.part!.from ?? Object.keys(job.part!.readers!).join('+')}`;
      return [
        ...history.of('event').map(({ at, text }) => ({ at, text: `${who}: ${text}` })),
        ...history
          .of('history lost')
          .map(({ at, reader, topic }) => ({ at, text: `${reader}: HISTORY_LOST on topic ${topic}` })),
      ];
    })
    .concat(violations.map(({ at, text }) => ({ at, text: `VIOLATION: ${text}` })));
}
