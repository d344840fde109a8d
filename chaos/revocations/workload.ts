import type { ProcessJob } from '../resume/engine';

/** The first is plain, and the others are durable. */
export const TOPICS = ['plain', 'durable.{a}', 'durable.{b}'];

/** How a subscription is read. The last three go through `createSubscribe` and `useServer`. */
export const STYLES = [
  'steady',
  'slow reader',
  'throttle',
  'cursor',
  'socket',
  'slow resolver',
  'slow socket',
] as const;

/** One guarded subscription. Its id is also its tag, and the seed of its pauses. */
export interface Plan {
  id: string;
  topic: string;
  style: (typeof STYLES)[number];
  /** How long its check takes to pass on the answer that it has read. It has no check if this is unset. */
  checkMs: number | undefined;
}

/** What a server is started with. */
export interface ServerJob extends ProcessJob {
  socketPath: string;
}

/** What the run tells a server. */
export type Order =
  | ({ type: 'subscribe' } & Plan)
  | { type: 'revoke' | 'leave'; id: string }
  | { type: 'answer'; question: number; hasAccess: boolean };

/** What a server tells the run about one subscription. */
export type Observation = { id: string; at: number } & (
  | { type: 'ready' }
  | { type: 'checking'; question: number }
  | { type: 'event'; sentAt: number }
  | { type: 'ended'; code: string }
  | { type: 'revoked'; calledAt: number }
);

/** A batch of observations. The first is empty, and says that the server is ready. */
export interface ServerReport {
  observations: Observation[];
}
