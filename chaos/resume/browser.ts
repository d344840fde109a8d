import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Client, createClient, type SubscribePayload } from 'graphql-ws';
import { WebSocket } from 'ws';
import type * as Resume from '../../src/client';
import { now } from '../history';
import { type Event, type KindName, QUERY } from './workload';

const RETRY_MS = 30;

/** An event as a client got it. */
export type Delivery = Omit<Event, 'group'> & { type: 'event'; streamId: string; at: number };

/** One thing that the application was told about a subscription. */
export type Observation =
  | Delivery
  | ({ at: number } & (
      | { type: 'ready' }
      | { type: 'initial'; index: number }
      | { type: 'gap'; reason: Resume.GapReason }
      | { type: 'error'; text: string }
    ));

/** One call of `subscribe`, and all that came of it, over any number of connections. */
export interface Subscription {
  kind: KindName;
  startedAt: number;
  history: Observation[];
  /** Whether it was still running at the end. */
  isRunning: boolean;
}

type Data = { event: Omit<Delivery, 'type' | 'at'> & { initial: number | null } };

/** A graphql-ws client with `withResume` and one subscription at a time. Its socket can be cut at any frame. */
export class Browser {
  readonly subscriptions: Subscription[] = [];
  connections = 0;
  /** For the present connection and the next ones, how many more frames each passes before it is cut. */
  cutsAfter: number[] = [];
  readonly #client: Client;
  readonly #histories = new WeakMap<SubscribePayload, Observation[]>();
  #socket: WebSocket | undefined;
  #isOffline = false;
  #isClosed = false;
  #unsubscribe: (() => void) | undefined;

  /** `chooseServer` gives the address for each new connection. */
  constructor(
    library: string,
    readonly kind: KindName,
    chooseServer: () => Promise<string>,
  ) {
    const { withResume } = require(join(library, 'client')) as typeof Resume;
    const client = createClient({
      url: chooseServer,
      webSocketImpl: this.#createSocketClass(),
      lazyCloseTimeout: 1000,
      retryAttempts: Infinity,
      shouldRetry: () => true,
      retryWait: async () => {
        do await sleep(RETRY_MS);
        while (this.#isOffline);
      },
      on: { connected: () => this.connections++ },
    });
    this.#client = withResume(client, {
      onReady: (payload) => this.#histories.get(payload)!.push({ type: 'ready', at: now() }),
      onGap: (payload, reason) => this.#histories.get(payload)!.push({ type: 'gap', reason, at: now() }),
    });
  }

  /** Ends the present subscription, if there is one, and starts another. */
  subscribe(): void {
    if (this.#isClosed) return;
    const previous = this.subscriptions.at(-1);
    if (previous) previous.isRunning = false;
    this.#unsubscribe?.();

    const { kind } = this;
    const history: Observation[] = [];
    const subscription = { kind, history, startedAt: now(), isRunning: true };
    const payload = { query: QUERY, variables: { kind } };
    this.subscriptions.push(subscription);
    this.#histories.set(payload, history);
    const fail = (cause: unknown): void => {
      if (!subscription.isRunning || this.#isClosed) return;
      subscription.isRunning = false;
      const { code, reason } = cause as { code?: unknown; reason?: unknown };
      history.push({ type: 'error', text: JSON.stringify(code ? { code, reason } : cause), at: now() });
      setTimeout(() => this.subscriptions.at(-1) === subscription && this.subscribe(), RETRY_MS);
    };
    this.#unsubscribe = this.#client.subscribe<Data>(payload, {
      next({ data, errors }) {
        if (!data || errors) return fail(errors);
        const { initial, ...event } = data.event;
        const at = now();
        history.push(
          initial === null ? { type: 'event', ...event, at } : { type: 'initial', index: initial, at },
        );
      },
      error: fail,
      complete: () => fail('The server completed it'),
    });
  }

  /** Loses every frame for a while, as a phone does in a tunnel, and then lets the client reconnect. */
  async goOffline(ms: number): Promise<void> {
    this.#isOffline = true;
    await sleep(ms);
    this.#socket?.terminate();
    this.#isOffline = false;
  }

  close(): void {
    this.#isClosed = true;
    this.#unsubscribe?.();
  }

  /** Whether the next frame, in either direction, gets through. If it is the one to be cut, this closes the socket. */
  #passesFrame(socket: WebSocket): boolean {
    if (this.#isOffline || socket.readyState !== WebSocket.OPEN) return false;
    if (this.cutsAfter.length === 0 || this.cutsAfter[0]!-- > 0) return true;
    this.cutsAfter.shift();
    socket.terminate();
    return false;
  }

  #createSocketClass(): unknown {
    const adopt = (socket: WebSocket) => (this.#socket = socket);
    const passes = (socket: WebSocket) => this.#passesFrame(socket);
    return class extends WebSocket {
      constructor(url: string, protocol: string) {
        super(url, protocol);
        adopt(this);
      }
      override send(text: string): void {
        if (passes(this)) super.send(text);
      }
      override emit(name: string | symbol, ...args: unknown[]): boolean {
        return (name !== 'message' || passes(this)) && super.emit(name, ...args);
      }
    };
  }
}
