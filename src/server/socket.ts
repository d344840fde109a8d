// All that the server asks of a transport: a socket that carries text to one client, and a protocol that words it.
import type { GraphQLError } from 'graphql';
import type { ProgressUpdate } from '../subscription/progress';
import type { MessagePart } from './parts';

/**
 * Why the server closes a socket. After `denied`, the cause is the guard's error, and after `crashed` it is whatever a
 * hook threw. The client should come back after `draining`, `disposed` and `overloaded`.
 */
export type CloseReason = 'draining' | 'disposed' | 'overloaded' | 'denied' | 'crashed';

/** The way to one client, such as a WebSocket or an HTTP response. Nothing is written to it unless it is open. */
export interface Socket {
  readonly isOpen: boolean;
  /** The bytes that have been written, and that the operating system hasn't taken yet. */
  readonly bufferedBytes: number;
  /** Changes whenever the client shows that it is reading. Without it, a client that is behind counts as stalled. */
  readonly signsOfLife?: number;
  /** Whether `writeShared` can be used now. */
  readonly takesSharedData?: boolean;
  /** Writes one message. `onWritten` must be called later, once the message has gone out or the socket has closed. */
  write(text: string, onWritten?: () => void): void;
  /** Writes one message of which many sockets send some parts. */
  writeShared?(parts: readonly MessagePart[], onWritten?: () => void): void;
  /** Called at the end of each tick in which something was written, so a socket may hold its writes back until then. */
  flush?(): void;
  /** Called when the client has taken data that had to wait for it. */
  onProgress?(): void;
  /** Closes after what has been written, and tells the client why. The socket may be closed already. */
  close(reason: CloseReason, cause?: unknown): void;
  /** Drops the client, with whatever is unsent. */
  terminate(): void;
}

/** What a client that resumes is told. `ready` says that its subscription is confirmed and admitted. */
export type ResumeUpdate = (ProgressUpdate & { live?: true }) | { accepted: true } | { large: number };

/** Gives the text of each message. A message that can't be serialised throws. */
export interface Protocol {
  /** Set if the client takes no updates, so that the JSON of a result holds none. `afterResult` is still given them. */
  readonly omitsUpdates?: boolean;
  /** Says why this client may not run a query, mutation or subscription. It is asked before the context is made. */
  refusalOf?(type: string): GraphQLError | undefined;
  /** The text before the JSON of an operation's results. */
  beforeResult(id: string): string;
  /** The text after the JSON of a result. That JSON holds the update already, as `extensions.resume`. */
  afterResult(update: ProgressUpdate | undefined): string;
  /** Takes the place of those two where the application has its own way to serialise. */
  readonly wholeResult?: ((id: string, result: object) => string) | undefined;
  /** An update that comes with no result. */
  update(id: string, update: ResumeUpdate): string;
  /** The last message of an operation that was refused, or whose source has failed. */
  errors(id: string, errors: readonly object[]): string;
  /** The last message of any other operation. */
  complete(id: string): string;
  /**
   * Whether an error closes the socket, in place of ending its operation alone. It is asked of a source's failure, and
   * of a `GraphQLError` that is thrown while an operation starts, such as a syntax error.
   */
  isFatal?(error: unknown, isStarting: boolean): boolean;
}
