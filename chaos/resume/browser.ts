import type * as Resume from '../../src/client';
import { now } from '../history';
import { readEventStream } from './event-reader';
import { Link, RETRY_MS } from './link';
import { connect, describeEnd, type Subscribe } from './transport';
import { type Event, INITIAL_VALUES, type KindName, QUERY } from './workload';

/** The `heartbeat` of `withResume`. */
export const CLIENT_HEARTBEAT_MS = 400;
/** The ways to a server: two clients with `withResume`, and a reader that has only `Last-Event-ID`. */
export const CLIENTS = ['graphql-ws', 'graphql-sse', 'Last-Event-ID'] as const;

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

/** A client with one subscription at a time, on a link that faults can cut. */
export class Browser {
  readonly subscriptions: Subscription[] = [];
  readonly link: Link;
  readonly #subscribe: Subscribe;
  readonly #histories = new WeakMap<object, Observation[]>();
  #isClosed = false;
  #unsubscribe: (() => void) | undefined;

  /** `chooseServer` gives the host and port for each new connection. */
  constructor(
    library: string,
    readonly kind: KindName,
    readonly client: (typeof CLIENTS)[number],
    chooseServer: () => Promise<string>,
  ) {
    const link = (this.link = new Link());
    const callbacks = {
      heartbeat: CLIENT_HEARTBEAT_MS,
      onReady: (payload: object) => this.#histories.get(payload)!.push({ type: 'ready', at: now() }),
      onGap: (payload: object, reason: Resume.GapReason) =>
        this.#histories.get(payload)!.push({ type: 'gap', reason, at: now() }),
    };
    const url = async () => `http://${await chooseServer()}`;
    this.#subscribe =
      client === 'Last-Event-ID'
        ? (payload, sink) =>
            readEventStream(link, url, payload, { ...sink, onReady: () => callbacks.onReady(payload) })
        : connect(client, { library, link, chooseServer }, callbacks);
  }

  /** Ends the present subscription, if there is one, and starts another. */
  subscribe(): void {
    if (this.#isClosed) return;
    const previous = this.subscriptions.at(-1);
    if (previous) previous.isRunning = false;
    this.#unsubscribe?.();

    const { kind } = this;
    const isReader = this.client === 'Last-Event-ID';
    const history: Observation[] = [];
    const subscription = { kind, history, startedAt: now(), isRunning: true };
    const payload = { query: QUERY, variables: { kind } };
    this.subscriptions.push(subscription);
    this.#histories.set(payload, history);
    const fail = (cause: unknown): void => {
      if (!subscription.isRunning || this.#isClosed) return;
      subscription.isRunning = false;
      const text = describeEnd(cause);
      // A reader hears of lost history by an error, which needs a cause as a call of `onGap` does.
      if (isReader && text.includes('HISTORY_LOST'))
        history.push({ type: 'gap', reason: 'history-lost', at: now() });
      else history.push({ type: 'error', text, at: now() });
      setTimeout(() => this.subscriptions.at(-1) === subscription && this.subscribe(), RETRY_MS);
    };
    this.#unsubscribe = this.#subscribe(payload, {
      next({ data, errors }) {
        if (!data || errors) return fail(errors);
        const { initial, ...event } = (data as Data).event;
        const at = now();
        if (isReader && initial === 0) noteFreshStart(history, at);
        history.push(
          initial === null ? { type: 'event', ...event, at } : { type: 'initial', index: initial, at },
        );
      },
      error: fail,
      complete: () => fail('The server completed it'),
    });
  }

  close(): void {
    this.#isClosed = true;
    this.#unsubscribe?.();
  }
}

/** A reader's only sign of a gap is that `initial` comes again. If it hadn't had all of it, it merely starts over. */
function noteFreshStart(history: Observation[], at: number): void {
  const last = history.at(-1);
  if (last?.type === 'event' || (last?.type === 'initial' && last.index === INITIAL_VALUES - 1))
    history.push({ type: 'gap', reason: 'history-lost', at });
  else if (last?.type === 'initial') history.findLast(({ type }) => type !== 'initial')!.at = at;
}
