// The client's half of the exchange that docs/resume-protocol.md specifies. This folder runs in browsers, so it
// imports nothing from outside at run time, and uses nothing of Node's.
import type { Client, Sink, SubscribePayload } from 'graphql-ws';
import { iterate } from './iterate.js';
import { isSubscription } from './operation-type.js';

/**
 * Why events may have been missed:
 * - `'history-lost'`: the topic's history no longer holds them, or the subscription now has other topics.
 * - `'not-resumable'`: the client has reconnected, but the topic isn't durable, the server can't see where the events
 *   come from, or the server doesn't have `resume` on.
 * - `'gap'`: the server itself has missed them, for example while it was cut off from Redis.
 */
export type GapReason = 'history-lost' | 'not-resumable' | 'gap';

/** Options of `withResume`. Each callback gets the very object that was passed to `subscribe` or `iterate`. */
export interface ResumeOptions {
  /** Called once for each subscription, when the server has confirmed it. Data that you fetch now misses no change. */
  onReady?: ((payload: SubscribePayload) => unknown) | undefined;
  /** Called when a subscription may have missed events and is flowing again. This is the time to refetch. */
  onGap?: ((payload: SubscribePayload, reason: GapReason) => unknown) | undefined;
}

/** What the server puts in `extensions.resume` of a `next` message. */
interface Progress {
  accepted?: true;
  ready?: true;
  cursor?: string | null;
  gap?: GapReason;
}

type Result = { data?: unknown; errors?: unknown; extensions?: { resume?: Progress } };

/** One running subscription. */
interface Operation {
  /** Whether it is known yet if the present server supports resuming. */
  answered: boolean;
  /** Whether it does. */
  accepted: boolean;
  /** Called when it turns out that it doesn't. */
  unsupported(): void;
}

/** How long a server may be silent about a subscription before it is asked whether it is there at all. */
const PROBE_MS = 1000;
/** A server echoes the payload, which tells this ping's answer from that of the application's own pings. */
const PROBE = '{"type":"ping","payload":{"resume":true}}';

/**
 * Wraps a graphql-ws client, so that after any reconnect each subscription on durable topics goes on where it
 * stopped. It needs `resume: true` on the server, and works as the plain client does with any other server.
 */
export function withResume(client: Client, { onReady, onGap }: ResumeOptions = {}): Client {
  const operations = new Set<Operation>();
  /** It is `null` while there is no connection, and `undefined` until the client has sent any event. */
  let socket: { send(text: string): void } | null | undefined;
  let timer: ReturnType<typeof setTimeout> | undefined;
  /** Those that the server had said nothing about when the ping went out. */
  let probed: Operation[] = [];

  // A server that supports resuming accepts a subscription before it answers any later ping. So a pong proves that
  // a silent server doesn't support it, where a timeout alone could mean a slow network.
  function probe(): void {
    timer = undefined;
    probed = socket === null ? [] : [...operations].filter(({ answered }) => !answered);
    if (socket === undefined) concludeProbe();
    else if (probed.length > 0) socket?.send(PROBE);
  }
  function concludeProbe(): void {
    for (const operation of probed.splice(0)) {
      if (!operation.answered && operations.has(operation)) operation.unsupported();
    }
  }
  function scheduleProbe(): void {
    clearTimeout(timer);
    if (operations.size > 0) timer = setTimeout(probe, PROBE_MS);
  }
  function disconnected(): void {
    socket = null;
    probed = [];
  }

  client.on('connecting', disconnected);
  client.on('closed', disconnected);
  client.on('connected', (connection) => {
    socket = connection as typeof socket;
    for (const operation of operations) operation.answered = operation.accepted = false;
    scheduleProbe();
  });
  client.on('pong', (received, payload) => received && payload?.resume && concludeProbe());

  function subscribe(payload: SubscribePayload, sink: Sink<Result>): () => void {
    const knownToSubscribe = isSubscription(payload.query ?? '', payload.operationName);
    if (knownToSubscribe === false) return client.subscribe(payload, sink as never);

    // graphql-ws serialises the payload anew at each reconnect, so this object always sends the latest cursor.
    const request: { version: 1; cursor?: string | undefined } = { version: 1 };
    let wasReady = false;

    function update({ ready, cursor, gap }: Progress): void {
      if (ready && wasReady && !request.cursor) gap ??= 'not-resumable';
      if (ready || cursor !== undefined) request.cursor = cursor ?? undefined;
      if (ready && !wasReady) {
        wasReady = true;
        onReady?.(payload);
      }
      if (gap) onGap?.(payload, gap);
    }
    const operation: Operation = {
      answered: false,
      accepted: false,
      unsupported() {
        operation.answered = true;
        request.cursor = undefined;
        if (knownToSubscribe) update({ ready: true });
      },
    };
    function next(result: Result): void {
      const { extensions, ...rest } = result;
      const { resume: progress, ...others } = extensions ?? {};
      if (progress?.accepted) operation.answered = operation.accepted = true;
      if (!operation.answered) operation.unsupported();
      if (!operation.accepted || !progress) return sink.next(result);
      update(progress);
      if (Object.keys(others).length > 0) sink.next({ ...rest, extensions: others });
      else if (Object.keys(rest).length > 0) sink.next(rest);
    }
    function forget(): void {
      if (operations.delete(operation) && operations.size === 0) scheduleProbe();
    }

    operations.add(operation);
    if (!timer || operations.size === 1) scheduleProbe();
    const unsubscribe = client.subscribe(
      { ...payload, extensions: { ...payload.extensions, resume: request } },
      {
        next: next as never,
        error(error) {
          forget();
          sink.error(error);
        },
        complete() {
          forget();
          sink.complete();
        },
      },
    );
    return () => {
      forget();
      unsubscribe();
    };
  }

  return {
    on: (event, listener) => client.on(event, listener),
    subscribe: subscribe as Client['subscribe'],
    iterate: ((payload) => iterate<Result>((sink) => subscribe(payload, sink))) as Client['iterate'],
    terminate: () => client.terminate(),
    dispose: () => client.dispose(),
  };
}
