import { PROBE_MS } from './constants.js';
import type { Result, ClientSink, ClientTransport } from './transport.js';
import type { ResumePayload } from './types.js';
import { createWatchdog } from './watchdog.js';

/** What graphql-sse tells of one subscription's connections. */
interface SseListeners {
  connecting?(isRetry: boolean): void;
  connected?(isRetry: boolean): void;
  message?(message: { data: Result | null }): void;
}

/** The part of a graphql-sse client that is used here. */
export interface SseClient {
  subscribe(request: ResumePayload, sink: ClientSink, listeners?: SseListeners): () => void;
}

/** Runs each subscription on a response of its own. graphql-sse serialises the request anew each time that it retries. */
export function sseTransport(client: SseClient, heartbeat: number | false): ClientTransport {
  /** Whether the last server that answered supports resuming. A response with nothing in it is then a stalled one. */
  let expectsUpdates = false;

  return (request, subscriber, listeners: SseListeners = {}) => {
    const watchdog = createWatchdog(replace);
    let timer: ReturnType<typeof setTimeout> | undefined;
    let hasTried = false;
    let isConnected = false;
    let isStopped = false;
    let disconnect: (isReplaced?: boolean) => void;

    function replace(): void {
      disconnect(true);
      connect(true);
    }
    function connect(isReplacement: boolean): void {
      // graphql-sse completes a subscription that is ended, and first hands over the results that it holds.
      let isCurrent = true;
      let isInSink = false;
      const sink: ClientSink = {
        next(result) {
          if (!isCurrent || isStopped) return;
          if (subscriber.accepted === undefined || result.extensions?.resume?.accepted) {
            const update = result.extensions?.resume;
            if (update || result.data) expectsUpdates = Boolean(update);
            // A server that promises no heartbeat may be quiet for any time.
            watchdog.start(heartbeat && update?.heartbeat ? Math.max(heartbeat, update.heartbeat) : false);
          }
          watchdog.heard(result);
          isInSink = true;
          subscriber.readPatch?.(result);
          subscriber.next(result);
          isInSink = false;
        },
        error(error) {
          if (!isCurrent) return;
          // graphql-sse doesn't retry if a response breaks while it hands over results. It passes on the error of fetch.
          if (isInSink || !isConnected || (error as Error).name !== 'TypeError')
            return subscriber.error(error);
          timer = setTimeout(replace, Math.random() * PROBE_MS);
          watchdog.stop();
        },
        complete: () => isCurrent && subscriber.complete(),
      };
      const unsubscribe = client.subscribe(request, sink, {
        ...listeners,
        connecting(isRetry) {
          clearTimeout(timer);
          watchdog.start(heartbeat);
          hasTried = true;
          subscriber.accepted = undefined;
          if (isConnected) subscriber.cut();
          isConnected = false;
          listeners.connecting?.(isRetry || isReplacement);
        },
        connected(isRetry) {
          if (!isCurrent || isStopped) return;
          isConnected = true;
          // Our server sends `accepted` with the headers, and any other may have nothing to say for hours.
          if (!expectsUpdates) {
            watchdog.stop();
            timer = setTimeout(() => subscriber.accepted ?? subscriber.unsupported(), PROBE_MS);
          }
          listeners.connected?.(isRetry || isReplacement);
        },
      });
      disconnect = (isReplaced) => {
        isCurrent &&= !isReplaced;
        unsubscribe();
      };
      // A callback may have ended the subscription as it heard of the cut.
      if (isStopped) unsubscribe();
    }
    function stop(): void {
      isStopped = true;
      clearTimeout(timer);
      watchdog.stop();
      disconnect();
    }

    connect(false);
    if (hasTried) return stop;
    disconnect!(true);
    throw new TypeError('withResume needs a client without singleConnection');
  };
}
