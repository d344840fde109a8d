// How a server that resumes subscriptions learns how far an operation's iterator has got.
import type { ProvableGuard, SubscriptionRequest } from './cursor-proof';

/** Why a client may have missed events. */
export type GapReason = 'history-lost' | 'not-resumable' | 'gap';

/** What a client is told. src/client/PROTOCOL.md specifies each member. */
export interface ProgressUpdate {
  ready?: true;
  cursor?: string | null;
  patch?: Record<number, string>;
  gap?: GapReason;
  durable?: true | undefined;
  initial?: true | undefined;
}

/** An iterator's progress, as the server sees it. */
export interface Progress {
  /** Call this once for each result, before the next is read. It gives what must be sent along with that result. */
  takeUpdateForResult(): ProgressUpdate | undefined;
  /** Has the client forget its cursor, and gives it no other. */
  withdrawCursor(): void;
}

/** The server's side of one operation. */
export interface ProgressObserver {
  /** The cursor from which the iterator should start, if any. It is the client's text, and may be anything. */
  readonly cursor: string | undefined;
  /** Whether the client has sent a cursor, even one that no iterator may use. */
  readonly isResuming: boolean;
  /** Set if no cursor can stand for the operation, which then only reports its gaps. */
  readonly withoutCursors?: boolean;
  /** Whether the client can apply a `patch` to its cursor. */
  readonly acceptsPatches: boolean;
  /** What the client has asked for. It is set until the iterator is tracked. */
  readonly request: SubscriptionRequest | undefined;
  /** The guard of the client's socket. */
  readonly guard: ProvableGuard | undefined;
  /** Sends an update that comes with no result. It returns a promise if no other should be sent until that resolves. */
  report(update: ProgressUpdate): Promise<void> | undefined;
}
