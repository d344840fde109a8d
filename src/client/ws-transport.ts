import { PROBE_MS } from './constants.js';
import type { Result, ClientSink, ClientSubscription, ClientTransport } from './transport.js';
import type { ResumePayload } from './types.js';
import { createWatchdog } from './watchdog.js';

/** The part of a WebSocket that is used here. */
interface BrowserSocket {
  onmessage: ((event: { data: string }) => void) | null;
  send(text: string): void;
}

/** The part of a graphql-ws client that is used here. */
export interface WsClient {
  on(event: 'connecting' | 'opened', listener: () => void): unknown;
  on(event: 'closed', listener: (event: { reason?: string }) => void): unknown;
  on(event: 'connected', listener: (socket: BrowserSocket) => void): unknown;
  on(event: 'message', listener: (message: { payload?: Result }) => void): unknown;
  on(event: 'ping' | 'pong', listener: (received: boolean, payload?: { resume?: unknown }) => void): unknown;
  subscribe(request: ResumePayload, sink: ClientSink): () => void;
  terminate(): void;
}

/**
 * Runs subscriptions on the client's one socket, and pings the server when that is quiet.
 *
 * It also finds out, on each connection, whether the server ignores requests to resume. A server that supports resuming
 * accepts a subscription before it answers any later ping. So a pong proves that a silent server doesn't support it,
 * where a timeout alone could mean a slow network.
 */
export function wsTransport(client: WsClient, heartbeat: number | false): ClientTransport {
  const subscriptions = new Set<ClientSubscription>();
  /** It is unset while there is no connection, and for one that was made before the client was wrapped. */
  let socket: BrowserSocket | undefined;
  /** The client may have connected before it was wrapped, until one of its events says otherwise. */
  let mayBeConnected = true;
  let timer: ReturnType<typeof setTimeout> | undefined;
  /** Those that the server had said nothing about when the probe went out. */
  let silent: ClientSubscription[] = [];
  /** Pings are numbered, graphql-ws's own included, because a pong needn't say which of them it answers. */
  let lastPing = 0;
  let lastAnswered = 0;
  let lastProbe = 0;
  /** Whether the client's events have told of a socket that can be watched. */
  let isActive = false;
  /** The message that graphql-ws is handling, unless it has been through `readPatch`. */
  let unread: string | undefined;
  let receive: BrowserSocket['onmessage'];
  const watchdog = createWatchdog(() => client.terminate(), ping);

  function ping(): void {
    socket?.send(`{"type":"ping","payload":{"resume":${++lastPing}}}`);
  }
  function watch(): void {
    watchdog.start(isActive && subscriptions.size && heartbeat);
  }
  function activate(): void {
    isActive = true;
    watch();
  }
  function probe(): void {
    timer = undefined;
    silent = [...subscriptions].filter(({ accepted }) => socket && accepted === undefined);
    if (!silent.length) return;
    ping();
    lastProbe = lastPing;
  }
  function schedule(): void {
    clearTimeout(timer);
    timer = subscriptions.size ? setTimeout(probe, PROBE_MS) : undefined;
  }
  function disconnected(): void {
    // After `terminate()`, graphql-ws would pass on what still arrives here, which the next connection replays too.
    if (socket) socket.onmessage = null;
    if (socket || mayBeConnected) for (const subscription of subscriptions) subscription.cut();
    mayBeConnected = isActive = false;
    watchdog.stop();
    socket = undefined;
    silent = [];
    lastAnswered = lastPing;
  }

  client.on('connecting', () => {
    mayBeConnected = false;
    disconnected();
    // If graphql-ws terminates a socket of `ws` before it is open, nobody hears its error and the process crashes.
    if (!('process' in globalThis)) activate();
  });
  client.on('opened', activate);
  client.on('closed', ({ reason }) => {
    // A server that refuses a socket has seen none of its cursors, so it can't revoke them.
    if (reason === 'REVOKED') for (const subscription of subscriptions) subscription.revoked();
    disconnected();
  });
  client.on('message', ({ payload }) => watchdog.heard(payload));
  client.on('connected', (connection) => {
    socket = connection;
    receive = socket.onmessage;
    socket.onmessage = (event) => {
      unread = event.data;
      receive!(event);
    };
    activate();
    for (const subscription of subscriptions) subscription.accepted = undefined;
    schedule();
  });
  client.on('ping', (received) => received || lastPing++);
  client.on('pong', (received, payload) => {
    if (!received) return;
    lastAnswered = Math.min(Number(payload?.resume) || lastAnswered + 1, lastPing);
    if (lastAnswered < lastProbe) return;
    for (const subscription of silent.splice(0)) {
      if (subscription.accepted === undefined && subscriptions.has(subscription)) subscription.unsupported();
    }
  });

  return (request, subscriber) => {
    if (subscriptions.add(subscriber).size === 1) watch();
    if (!timer) schedule();
    // The client may have a `jsonMessageReviver`. So patches apply to the messages as they were sent, and graphql-ws is
    // then given the whole result to parse.
    function next(result: Result): void {
      if (!socket) subscriber.readPatch?.(result);
      else if (unread && subscriber.readPatch) {
        const message = JSON.parse(unread) as { payload: Result };
        unread = undefined;
        if (subscriber.readPatch(message.payload)) return receive!({ data: JSON.stringify(message) });
      }
      subscriber.next(result);
    }
    const unsubscribe = client.subscribe(request, { ...subscriber, next });
    return () => {
      if (subscriptions.delete(subscriber) && !subscriptions.size) {
        schedule();
        watch();
      }
      unsubscribe();
    };
  };
}
