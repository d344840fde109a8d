import { listen } from '../../util/listen';
import { callSafely, noop, within } from '../../util/promises';
import { startInterval, stopTimer, type Timer } from '../../util/timers';
import type { AnyClient, ServerClient, SuppliedClient } from './client';

/** A Sentinel client of version 5 has no events for opening and closing, so it is looked at this often. */
const POLL_MS = 250;

/** An event that is never emitted. */
const PLACEHOLDER = Symbol.for('graphql-redis-pubsub/placeholder');

/** Whether the application has connected its client yet, and whether it has closed it since. */
type LifetimeState = 'unopened' | 'open' | 'closed';

/** Follows the supplied client, so that our connections open when it does and end when the application closes it. */
export class Lifetime {
  state: LifetimeState;
  private readonly observers = new Set<() => void>();
  private stopListening: (() => void) | undefined;
  private timer: Timer | undefined;

  constructor(private readonly supplied: SuppliedClient) {
    this.state = supplied.client.isOpen ? 'open' : 'unopened';
  }

  /** Whether the supplied client has a working connection of its own. */
  get isClientReady(): boolean {
    return this.supplied.client.isReady === true;
  }

  /** Calls back after each change of `state`, and when the client connects again. Returns a function that stops it. */
  observe(changed: () => void): () => void {
    this.stopListening ??= this.start();
    this.observers.add(changed);
    return () => void this.observers.delete(changed);
  }

  /** Removes our listeners from the client. */
  stop(): void {
    this.stopListening?.();
    stopTimer(this.timer);
    this.observers.clear();
  }

  private start(): () => void {
    const { client, kind } = this.supplied;
    // The client inherits from the object that really emits, and they share one table of listeners. Removing the last
    // listener would give the client a new table, and no listener added after that would ever be called.
    if (client.listenerCount(PLACEHOLDER) === 0) client.on(PLACEHOLDER, noop);
    // Our own connections meet the same faults and report them. Without a listener, an error would end the process.
    const always = { error: noop };
    if (kind !== 'sentinel') {
      const end = kind === 'cluster' ? 'disconnect' : 'end';
      // A client that gives up emits no `end`, so its next `connect` is news though the state stays the same.
      const connect = (): void => this.set('open', { announce: true });
      return listen(client, { ...always, connect, [end]: () => this.set('closed') });
    }
    // A Sentinel client also closes itself when its first `connect()` fails, which isn't the application's decision.
    let wasReady = false;
    const check = (): void => {
      wasReady ||= client.isReady === true;
      if (client.isOpen) this.set('open');
      else if (wasReady) this.set('closed');
    };
    check();
    this.timer = startInterval(check, POLL_MS).unref();
    return listen(client, { ...always, connect: check, ready: check, end: check, 'topology-change': check });
  }

  private set(state: LifetimeState, { announce = state !== this.state } = {}): void {
    if (!announce) return;
    this.state = state;
    for (const changed of this.observers) changed();
  }
}

/** Ends a supplied client once its commands have been answered, or when the time is up. */
export async function quit({ client, kind }: SuppliedClient, timeoutMs: number): Promise<void> {
  client.on('error', noop);
  if (!client.isOpen) return;
  // Version 5 can't destroy a client of one server after `close()`, which hangs on a dead connection.
  const finish = async (): Promise<unknown> =>
    kind === 'server' ? drain(client as ServerClient) : client.close();
  await within(timeoutMs, finish());
  callSafely(() => client.destroy(), noop);
}

async function drain(client: ServerClient): Promise<void> {
  // If it were destroyed while its socket is connecting, version 5 would leave that socket open.
  if (!client.isReady) await nextAttempt(client);
  if (client.isReady) await client.sendCommand(['PING']);
}

function nextAttempt(client: AnyClient): Promise<unknown> {
  return new Promise((resolve) => client.once('ready', resolve).once('error', resolve));
}
