import type { Message } from '../history';
import { topicsOf } from '../workload';

/** The durable topics of a run. */
export const TOPICS = topicsOf('resume');
/** How many values a subscription with `initial` starts with. */
export const INITIAL_VALUES = 3;

/** What a publisher sends. Each publisher numbers the events of each topic from 0. */
export interface Event extends Message {
  from: number;
  /** An index into `TOPICS`. */
  topic: number;
  /** What the filters look at. */
  group: number;
}

/** The group of the event with this number. */
export const groupOf = (n: number): number => n % 3;

/** What a subscription should get. */
export interface Kind {
  /** Indexes into `TOPICS`. */
  topics: number[];
  /** The only group that passes, and how the server filters for it. */
  filter?: { group: number; by: 'where' | 'withFilter' | 'stock withFilter' };
  initial?: boolean;
}

/** The kinds of subscription, by name. */
export const KINDS = {
  plain: { topics: [0] },
  where: { topics: [1], filter: { group: 0, by: 'where' } },
  'stock withFilter': { topics: [2], filter: { group: 1, by: 'stock withFilter' } },
  withFilter: { topics: [0], filter: { group: 2, by: 'withFilter' } },
  'several topics': { topics: [1, 3, 4] },
  initial: { topics: [5], initial: true },
  'where, several topics and initial': { topics: [2, 5], filter: { group: 2, by: 'where' }, initial: true },
} satisfies Record<string, Kind>;

/** A key of `KINDS`. */
export type KindName = keyof typeof KINDS;

/** Whether a subscription of this kind should get the event with this number. */
export const wants = ({ filter }: Kind, n: number): boolean => !filter || filter.group === groupOf(n);

/** `streamId` is there for the checker alone, which finds the event in the stream by it. No client sends it back. */
export const SCHEMA = `
  type Query { unused: Boolean }
  type Event { topic: Int, from: Int, n: Int, sentAt: Float, streamId: String, initial: Int }
  type Subscription { event(kind: String!): Event }
`;

/** The operation of every client. */
export const QUERY =
  'subscription ($kind: String!) { event(kind: $kind) { topic from n sentAt streamId initial } }';
