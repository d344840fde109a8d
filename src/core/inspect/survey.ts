// One engine's part of the answer to `inspect`.
import { matchesGlob } from '../../util/glob';
import { mustYield, park } from '../../util/time-slicing';
import type { Hub } from '../hub';
import type { Description, Inspectable } from './ledger';

const MAX_LISTED = 200;
/** Those that have ended get this many places, however many are running. */
const PLACES_FOR_ENDED = 50;
const MAX_NAMES = 20;
const MAX_NAME_LENGTH = 1024;

/** An `InspectQuery` that has been checked. */
export interface SurveyQuery {
  readonly tag: string | undefined;
  readonly topic: string | undefined;
}

/** How many of an engine's subscribers match a query, and the first of them. */
export interface Findings {
  readonly matched: number;
  readonly subscriptions: Description[];
}

/** Looks at every subscriber, and yields to the event loop in between. */
export async function survey(hub: Hub, query: SurveyQuery): Promise<Findings> {
  const running: Description[] = [];
  const seen = new Set<Inspectable>();
  let matched = 0;
  for (const subscriber of subscribersOf(hub)) {
    if (subscriber && !seen.has(subscriber)) {
      seen.add(subscriber);
      const description = subscriber.describe();
      if (isAskedFor(description, query) && ++matched <= MAX_LISTED) running.push(description);
    }
    if (mustYield()) await new Promise<void>((resume) => park({ resume }));
  }
  const ended = hub.ledger.listEnded().filter((description) => isAskedFor(description, query));
  const places = MAX_LISTED - Math.min(ended.length, PLACES_FOR_ENDED);
  const listed = [...running.slice(0, places), ...ended].slice(0, MAX_LISTED);
  return {
    matched: matched + ended.length,
    subscriptions: listed.map((description) => ({
      ...description,
      topics: shorten(description.topics, query.topic),
      tags: shorten(description.tags, query.tag),
    })),
  };
}

/** A subscriber with several topics comes several times. */
function* subscribersOf(hub: Hub): Generator<Inspectable | undefined> {
  for (const route of hub.routes()) for (let at = route.first; at; at = at.next) yield at.sink?.inspectable;
  for (const sink of hub.unattached) yield sink.inspectable;
  yield* hub.ledger.others;
  yield* hub.ledger.listUnread();
}

function isAskedFor({ tags, topics, pattern }: Description, { tag, topic }: SurveyQuery): boolean {
  if (tag !== undefined && !tags.includes(tag)) return false;
  if (topic === undefined || topics.includes(topic)) return true;
  return pattern === true && topics.some((glob) => matchesGlob(Buffer.from(glob), Buffer.from(topic)));
}

/** The name that was asked for is always among those that are kept. */
function shorten(names: string[], wanted: string | undefined): string[] {
  const kept = names.slice(0, MAX_NAMES);
  if (wanted !== undefined && names.indexOf(wanted) >= MAX_NAMES) kept[MAX_NAMES - 1] = wanted;
  return kept.map((name) => name.slice(0, MAX_NAME_LENGTH));
}
