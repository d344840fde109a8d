import { type Entry, type Episode, overlaps } from './history';

/** The engine's default `publishTimeout`. */
const PUBLISH_TIMEOUT_MS = 10_000;
/** A refused publish is unconfirmed if an earlier attempt may have reached Redis. */
const REFUSALS = ['PUBLISH_REFUSED', 'PUBLISH_UNCONFIRMED'];
const SHOWN_PER_BURST = 4;

/** Something that happened, and when. */
export interface Note {
  text: string;
  at: number;
}

/** How reports name a burst. */
export const title = ({ index, name }: Episode): string => `Burst ${index + 1} (${name})`;

/** How many faults were injected. */
export const countFaults = (episodes: Episode[]): number => episodes.flatMap(({ strikes }) => strikes).length;

/** The bursts after which messages took too long to flow. */
export function lateRecoveries(episodes: Episode[], recoveries: number[]): string[] {
  return episodes
    .filter(({ index, limit }) => recoveries[index]! > limit)
    .map(
      (episode) =>
        `${title(episode)}: ${recoveries[episode.index]!.toFixed()} ms to flow again, of ${episode.limit.toFixed()} allowed`,
    );
}

/** The publishes that failed, though Redis had no cause to refuse them and their time wasn't up. */
export function needlessRejections(rejected: (Entry & { type: 'rejected' })[], episodes: Episode[]): Note[] {
  const refusing = episodes.filter(({ refuses }) => refuses);
  return rejected
    .filter(({ sentAt, at }) => at - sentAt < PUBLISH_TIMEOUT_MS * 0.9)
    .filter(({ code, sentAt, at }) => !(REFUSALS.includes(code!) && overlaps(refusing, sentAt, at)))
    .map(({ code, at }) => ({ text: `a publish was rejected with ${code}`, at }));
}

/** For each burst that has violations, their number and the first few. */
export function byBurst(violations: Note[], episodes: Episode[]): string[] {
  const groups = new Map<Episode | undefined, string[]>();
  for (const { text, at } of violations) {
    const episode = episodes.findLast(({ start }) => start <= at);
    if (!groups.has(episode)) groups.set(episode, []);
    groups.get(episode)!.push(`at ${(at - (episode?.start ?? at)).toFixed()} ms, ${text}`);
  }
  return [...groups].map(([episode, texts]) =>
    [
      `${episode ? title(episode) : 'Before any fault'}: ${texts.length}, such as`,
      ...texts.slice(0, SHOWN_PER_BURST),
    ].join('\n      '),
  );
}

/** Each burst with its faults and the notes of its time, in milliseconds from its start. */
export function timeline(episodes: Episode[], recoveries: number[], notes: Note[]): string {
  const strikes = episodes.flatMap((episode) =>
    episode.strikes.flatMap(({ name, start, end }) => [
      { text: `FAULT: ${name}`, at: start },
      { text: `OVER: ${name}`, at: end },
    ]),
  );
  const all = [...strikes, ...notes].sort((a, b) => a.at - b.at);
  const lines = episodes.flatMap((episode) => [
    `${title(episode)}: over at ${(episode.end - episode.start).toFixed()}, ${recoveries[episode.index]?.toFixed()} ms to flow`,
    ...all
      .filter(({ at }) => at >= episode.start && at < (episodes[episode.index + 1]?.start ?? Infinity))
      .map(({ at, text }) => `${(at - episode.start).toFixed().padStart(8)} ${text}`),
  ]);
  // These are all that a run has to show if its applications never started.
  const early = all.filter(({ at }) => at < (episodes[0]?.start ?? Infinity));
  const startLines = early.map(({ at, text }) => `${(at - early[0]!.at).toFixed().padStart(8)} ${text}`);
  return `${['Before the first fault', ...startLines, ...lines].join('\n')}\n`;
}
