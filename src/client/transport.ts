// What `withResume` asks of the client that it wraps. The clients' types are described by their shapes, because an
// application installs only one of the two packages.
import type { GapReason, ResumePayload } from './types.js';

/** What the server puts in `extensions.resume` of a `next` message. */
export interface Update {
  accepted?: true;
  heartbeat?: number;
  large?: number;
  ready?: true;
  cursor?: string | null;
  patch?: Record<string, string>;
  gap?: GapReason;
  durable?: true;
  initial?: true;
  live?: boolean;
  edits?: (string | [start: number, end: number])[];
}

/** The payload of a `next` message. */
export type Result = { data?: unknown; errors?: unknown; extensions?: { resume?: Update } };

/** Takes what comes of one operation. */
export interface ClientSink<Value = Result> {
  next(value: Value): void;
  error(error: unknown): void;
  complete(): void;
}

/** One running subscription, as a transport sees it. */
export interface ClientSubscription extends ClientSink {
  /** Whether the present server supports resuming. It is `undefined` until that is known. */
  accepted?: boolean | undefined;
  /**
   * It is set if the operation may be a live query, and must see each result before `next` does, as it was sent. If that
   * is a patch, it gives it its `data` and returns its edits.
   */
  readonly readPatch: ((result: Result) => unknown) | undefined;
  /** Called when a connection that may have carried the subscription is lost. */
  cut(): void;
  /** Called when the server says that access has ended. The time without access must not be replayed later. */
  revoked(): void;
  /** Called when it turns out that the server doesn't support resuming. */
  unsupported(): void;
}

/** Runs a subscription over any number of connections, until the function that it returns is called. */
export type ClientTransport = (
  request: ResumePayload,
  subscriber: ClientSubscription,
  listeners?: object,
) => () => void;
