import { GraphQLError } from 'graphql';
import { gapError, historyLostError, PubSubError } from '../errors';
import { findAccessError } from '../execution/access-error';
import { isResumeRequest, PROTOCOL_VERSION } from '../server/resume';
import type { OperationRequest } from '../server/options';
import type { CloseReason, Protocol, ResumeUpdate } from '../server/socket';
import type { ProgressUpdate } from '../subscription/progress';
import { EventIds } from './event-ids';
import { ENDED_ID, EVENT_STREAM, type Format } from './formats';
import { Refusal, unavailable, wrongMethod } from './refusal';
import type { ResponseSocket } from './response-socket';

const NO_MUTATION = 'A mutation must be sent with POST';
/** The shortest time between heartbeats that a client may ask for. */
const MIN_HEARTBEAT_MS = 100;
/**
 * The client of graphql-sse reconnects only if it has passed on every result by the time that the body ends, and
 * otherwise waits for ever. So the end comes this much later than the last result.
 */
const PAUSE_BEFORE_END_MS = 50;

/**
 * Words one response. The server always runs the resume exchange, because that says when a subscription is confirmed
 * and where it stands. For a client that hasn't asked for the exchange, this class plays the client's part in it.
 */
export class ResponseProtocol implements Protocol {
  /** Whether the client hasn't asked for the exchange. */
  omitsUpdates = true;
  /** Whether cursors are written as ids. */
  private writesIds: boolean;
  /** It is made for the first cursor. */
  private ids: EventIds | undefined = undefined;
  private isDurable = false;
  private hasRefusedMutation = false;

  constructor(
    private readonly socket: ResponseSocket,
    private readonly format: Format,
    private readonly isGet: boolean,
    /** The time between heartbeats. */
    private heartbeatMs: number,
  ) {
    this.writesIds = format === EVENT_STREAM;
  }

  /** Notes what the client has asked for, and returns the request that the server should run. */
  negotiate(
    request: OperationRequest,
    lastEventId: string | undefined,
  ): OperationRequest & { extensions: { resume: { cursor: unknown } } } {
    const given = request.extensions?.resume;
    const asked = isResumeRequest(given) ? given : undefined;
    this.omitsUpdates = !asked;
    // A client that applies patches keeps its own cursor.
    if (asked?.patches === true) this.writesIds = false;
    if (typeof asked?.heartbeat === 'number')
      this.heartbeatMs = Math.min(Math.max(asked.heartbeat, MIN_HEARTBEAT_MS), this.heartbeatMs);
    const cursor = (this.writesIds && lastEventId) || asked?.cursor;
    this.isDurable = cursor != null;
    const resume = { patches: !asked, ...asked, version: PROTOCOL_VERSION, cursor };
    return { ...request, extensions: { ...request.extensions, resume } };
  }

  // The server calls these, which `Protocol` describes. A last message is written here, together with the end.

  refusalOf(type: string): GraphQLError | undefined {
    this.hasRefusedMutation = this.isGet && type === 'mutation';
    return this.hasRefusedMutation ? new GraphQLError(NO_MUTATION) : undefined;
  }

  beforeResult(): string {
    return this.format.beforeResult;
  }

  afterResult(update: ProgressUpdate | undefined): string {
    this.begin();
    const id = update && this.follow(update);
    return id ? `\n${id}\n` : this.format.afterResult;
  }

  update(_id: string, update: ResumeUpdate): string {
    // This comes before any hook has run, which is too early for the status line.
    if ('accepted' in update) return '';
    if ('large' in update) return this.wordUpdate(update) + this.format.padding;
    if (!this.omitsUpdates) return this.wordUpdate(update, this.afterResult(update));
    this.begin();
    const id = this.follow(update);
    return id && `${id}\n`;
  }

  errors(_id: string, errors: readonly object[]): string {
    if (this.hasRefusedMutation) this.socket.refuse(wrongMethod(NO_MUTATION, 'POST'));
    else this.fail(errors);
    return '';
  }

  complete(): string {
    this.begin();
    this.socket.end(this.format.complete);
    return '';
  }

  // The socket calls these two.

  heartbeat(): string {
    return (this.ids?.catchUp() ?? '') + (this.omitsUpdates ? this.format.heartbeat : this.wordUpdate({}));
  }

  close(reason: CloseReason, cause: unknown): void {
    const { socket, format } = this;
    const refusal = refusalFor(reason, cause);
    const isPassing = refusal.status === 503;
    // Any status but 200 stops an `EventSource` for good.
    const needs200 = isPassing && this.isGet && format === EVENT_STREAM;
    if (!socket.hasBegun && !needs200) return socket.refuse(refusal);
    if (!isPassing && refusal.code !== 'EXPIRED') return this.fail([refusal]);
    this.begin();
    const text = (this.ids?.catchUp() ?? '') + format.interruption(refusal.toJSON());
    socket.end(text, format === EVENT_STREAM ? PAUSE_BEFORE_END_MS : 0);
  }

  private begin(): void {
    const { socket, format } = this;
    if (socket.hasBegun) return;
    const heartbeat = this.heartbeatMs < Infinity ? this.heartbeatMs : undefined;
    const opening =
      format.opening + (this.omitsUpdates ? '' : this.wordUpdate({ accepted: true, heartbeat }));
    socket.begin(format.contentType, opening, this.heartbeatMs);
  }

  /** Returns the `id` line that goes with an update. It ends the response at a gap that the client can't be told of. */
  private follow(update: ProgressUpdate): string {
    if (update.cursor || update.durable) this.isDurable = true;
    if (!this.isDurable) return '';
    if (update.gap && this.omitsUpdates && !update.initial) {
      const { message, extensions } = update.gap === 'history-lost' ? historyLostError() : gapError();
      this.fail([{ message, extensions }]);
    }
    return this.writesIds ? (this.ids ??= new EventIds()).advance(update) : '';
  }

  private fail(errors: readonly object[]): void {
    const { format } = this;
    const after = format === EVENT_STREAM ? `\nid: ${ENDED_ID}\n\n` : format.afterResult;
    const text = format.beforeResult + JSON.stringify({ errors }) + after + format.complete;
    this.begin();
    this.socket.end(text);
  }

  private wordUpdate(resume: object, after = this.format.afterResult): string {
    return this.format.beforeResult + JSON.stringify({ extensions: { resume } }) + after;
  }
}

function refusalFor(reason: CloseReason, cause: unknown): Refusal {
  if (reason === 'overloaded') return unavailable('The server holds too much for this client');
  if (reason === 'draining' || reason === 'disposed') return unavailable('The server is shutting down');
  const known = cause instanceof PubSubError ? cause : undefined;
  if (reason === 'crashed')
    return new Refusal(
      500,
      known?.message ?? 'Internal server error',
      known?.code ?? 'INTERNAL_SERVER_ERROR',
    );
  // A guard that can't check or listen says nothing of the user.
  const denial = findAccessError(cause);
  return denial && denial.code !== 'CHECK_FAILED'
    ? new Refusal(403, denial.message, denial.code)
    : unavailable(known?.message ?? 'Access could not be checked', known?.code);
}
