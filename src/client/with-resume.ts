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

/** The part of a WebSocket that is used here. */
interface Socket {
  onmessage: unknown;
  send(text: string): void;
}

/** Calls one of the application's callbacks. If its failure reached graphql-ws, that would close the socket. */
async function notify(callback: () => unknown): Promise<void> {
  try {
    await callback();
  } catch (error) {
    console.error('graphql-redis-pubsub: a callback of withResume failed', error);
  }
}

/**
 * Wraps a graphql-ws client, so that after any reconnect each subscription on durable topics goes on where it
 * stopped. It needs `resume: true` on the server, and works as the plain client does with any other server.
 */
export function withResume(client: Client, { onReady, onGap }: ResumeOptions = {}): Client {
  const operations = new Set<Operation>();
  /** It is unset while there is no connection, and for one that was made before the client was wrapped. */
  let socket: Socket | undefined;
  let timer: ReturnType<typeof setTimeout> | undefined;
  /** Those that the server had said nothing about when the ping went out. */
  let probed: Operation[] = [];
  /** A server echoes this number, which tells the latest ping's answer from those of all other pings. */
  let probeCount = 0;

  // A server that supports resuming accepts a subscription before it answers any later ping. So a pong proves that
  // a silent server doesn't support it, where a timeout alone could mean a slow network.
  function probe(): void {
    timer = undefined;
    probed = socket ? [...operations].filter(({ answered }) => !answered) : [];
    if (probed.length > 0) socket!.send(`{"type":"ping","payload":{"resume":${++probeCount}}}`);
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
    // After `terminate()`, graphql-ws would pass on what still arrives here, which the next connection replays too.
    if (socket) socket.onmessage = null;
    socket = undefined;
    probed = [];
  }

  client.on('connecting', disconnected);
  client.on('closed', disconnected);
  client.on('connected', (connection) => {
    socket = connection as Socket;
    for (const operation of operations) operation.answered = operation.accepted = false;
    scheduleProbe();
  });
  client.on('pong', (received, payload) => received && payload?.resume === probeCount && concludeProbe());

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
        void notify(() => onReady?.(payload));
      }
      if (gap) void notify(() => onGap?.(payload, gap));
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
      const isUpdate = operation.accepted && progress;
      if (isUpdate) update(progress);
      // A callback may have unsubscribed.
      if (!operations.has(operation)) return;
      if (!isUpdate) sink.next(result);
      else if (Object.keys(others).length > 0) sink.next({ ...rest, extensions: others });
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
