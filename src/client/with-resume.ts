// The client's half of the exchange that src/client/PROTOCOL.md specifies. This folder runs in browsers, so it
// imports nothing from outside at run time, and uses nothing of Node's.
import { DEFAULT_HEARTBEAT_MS, MAX_HEARTBEAT_MS, SEPARATOR } from './constants.js';
import { iterate } from './iterate.js';
import { kindOf } from './operation-type.js';
import { createPatchReader } from './patches.js';
import { type SseClient, sseTransport } from './sse-transport.js';
import type { Result, ClientSink, ClientSubscription, Update } from './transport.js';
import type { GapReason, ResumePayload } from './types.js';
import { type WsClient, wsTransport } from './ws-transport.js';

/** Options of `withResume`. A `payload` is the very object that was passed to `subscribe` or `iterate`. */
export interface ResumeOptions {
  /** Called once for each subscription, when the server has confirmed it. Data that you fetch now misses no change. */
  onReady?: ((payload: ResumePayload) => unknown) | undefined;
  /**
   * Called when a subscription may have missed events and is flowing again. This is the time to refetch. Without it,
   * a gap ends a subscription on a durable topic with `HISTORY_LOST` or `GAP`, unless the server sends `initial` anew.
   */
  onGap?: ((payload: ResumePayload, reason: GapReason) => unknown) | undefined;
  /**
   * Called whenever the client becomes live, or stops being so. It is live while it has subscriptions, and the server
   * has confirmed each of them on a connection that works.
   */
  onLive?: ((isLive: boolean) => unknown) | undefined;
  /**
   * How many ms a connection may be quiet before the server must show that it is there. One that stays silent for as
   * long again is replaced. The default is 15,000, and `false` leaves connections alone.
   */
  heartbeat?: number | false | undefined;
}

/** Calls one of the application's callbacks. If its failure reached the client, that would close the connection. */
async function callApplication(callback: () => unknown): Promise<void> {
  try {
    await callback();
  } catch (error) {
    console.error('A callback of withResume failed', error);
  }
}

/**
 * A view of `payload` with `resume` among its extensions. Both clients serialise a payload anew for each connection, so
 * an application may change it in between, and a copy would miss that.
 */
function withRequest(payload: ResumePayload, resume: () => object): ResumePayload {
  const view = {
    get extensions() {
      return { ...payload.extensions, resume: resume() };
    },
  };
  for (const key of [...Object.keys(payload), 'operationName', 'variables']) {
    const get = (): unknown => payload[key as keyof ResumePayload];
    if (!(key in view)) Object.defineProperty(view, key, { enumerable: true, get });
  }
  return view as object as ResumePayload;
}

/** The errors that end a subscription at a gap, in the form in which graphql-ws passes on those of a server. */
function gapErrors(reason: GapReason): object[] {
  const message = `Events may have been missed (${reason}), and withResume has no onGap`;
  return [{ message, extensions: { code: reason === 'history-lost' ? 'HISTORY_LOST' : 'GAP' } }];
}

/**
 * Wraps a client of graphql-ws or graphql-sse, so that after any reconnect each subscription on durable topics goes on
 * where it stopped, a silent connection is replaced, and live queries travel as patches. It works as the plain client
 * does with any other server.
 */
export function withResume<Client extends { subscribe(payload: never, sink: never): () => void }>(
  client: Client,
  { onReady, onGap, onLive, heartbeat = DEFAULT_HEARTBEAT_MS }: ResumeOptions = {},
): Client {
  if (
    heartbeat !== false &&
    !(typeof heartbeat === 'number' && heartbeat >= 1 && heartbeat <= MAX_HEARTBEAT_MS)
  )
    throw new TypeError('heartbeat must be a positive number of ms or false');
  const plain = client as object as WsClient | SseClient;
  const transport = 'on' in plain ? wsTransport(plain, heartbeat) : sseTransport(plain, heartbeat);
  let running = 0;
  const unconfirmed = new Set<ClientSubscription>();
  let wasLive = false;

  function reportLiveness(): void {
    const isLive = running > 0 && !unconfirmed.size;
    if (isLive === wasLive) return;
    wasLive = isLive;
    void callApplication(() => onLive?.(isLive));
  }

  function subscribe(payload: ResumePayload, sink: ClientSink, listeners?: object): () => void {
    const kind = kindOf(payload.query, payload.operationName);
    if (kind === false) return (plain as SseClient).subscribe(payload, sink, listeners);

    /** The segments of the cursor. */
    let segments: string[] | undefined;
    let isDurable = false;
    let wasReady = false;
    /** Whether it has been on a connection that was lost. */
    let wasCut = false;
    let isStopped = false;
    /** Whether a gap has ended it, so that the sink has had its error. */
    let hasFailed = false;

    function confirm(): void {
      unconfirmed.delete(subscriber);
      reportLiveness();
    }
    function update({ ready, cursor, patch, gap, durable, initial, live }: Update): void {
      if (ready && wasReady && !segments) gap ??= 'not-resumable';
      if (ready || cursor !== undefined) segments = cursor?.split(SEPARATOR);
      if (segments) Object.assign(segments, patch);
      const wasDurable = isDurable;
      if (ready) {
        isDurable = Boolean(cursor ?? durable);
        if (!wasReady) void callApplication(() => onReady?.(payload));
        wasReady = true;
        confirm();
      }
      // A live query starts each connection with a fresh result.
      if (!gap || live || isStopped) return;
      if (onGap) return void callApplication(() => onGap(payload, gap));
      if (initial || !(wasDurable || isDurable)) return;
      stop();
      hasFailed = true;
      sink.error(gapErrors(gap));
    }
    function next(result: Result): void {
      if (isStopped) return;
      const { extensions, ...rest } = result;
      const { resume, ...others } = extensions ?? {};
      if (resume?.accepted) {
        // The server was only slow, so the confirmation that was assumed is still to come.
        if (subscriber.accepted === false && !wasCut) wasReady = false;
        subscriber.accepted = true;
      }
      // Over SSE, a refusal is a result without data.
      if (subscriber.accepted === undefined && 'data' in rest) subscriber.unsupported();
      const isUpdate = subscriber.accepted && resume;
      if (isUpdate) update(resume);
      // A gap or a callback may have ended it.
      if (isStopped) return;
      if (!isUpdate) sink.next(result);
      else if (Object.keys(others).length) sink.next({ ...rest, extensions: others });
      else if (Object.keys(rest).length) sink.next(rest);
    }
    function stop(): void {
      if (isStopped) return;
      isStopped = true;
      unsubscribe();
      running--;
      confirm();
    }

    const subscriber: ClientSubscription = {
      readPatch: kind === 'subscription' ? undefined : createPatchReader(),
      next,
      error(error) {
        stop();
        if (!hasFailed) sink.error(error);
      },
      complete() {
        stop();
        if (!hasFailed) sink.complete();
      },
      cut() {
        wasCut = true;
        unconfirmed.add(subscriber);
        reportLiveness();
      },
      revoked() {
        // The server answers a cursor that fits nothing with a gap.
        segments &&= [];
      },
      unsupported() {
        subscriber.accepted = false;
        // Such a server confirms nothing, so the subscription may have been running on any earlier connection.
        if (wasCut) update({ ready: true, gap: 'not-resumable', live: kind === 'live' });
        else if (kind) update({ ready: true });
        confirm();
      },
    };
    const request = (): object => ({
      version: 1,
      patches: true,
      edits: true,
      heartbeat: heartbeat || undefined,
      cursor: segments?.join(SEPARATOR),
    });
    const unsubscribe = transport(withRequest(payload, request), subscriber, listeners);
    running++;
    unconfirmed.add(subscriber);
    reportLiveness();
    return stop;
  }

  return {
    ...client,
    subscribe,
    iterate: (payload: ResumePayload, listeners?: object) =>
      iterate<Result>((sink) => subscribe(payload, sink, listeners)),
  };
}
