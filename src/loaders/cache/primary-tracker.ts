import type { Client, ClusterClient } from '../../redis/client';
import { sentinelsOf } from '../../redis/ioredis/driver';
import { isConnectedTo } from '../../redis/ioredis/internals';
import { FailoverWatch } from '../../redis/topology/failover-watch';
import { withoutContext } from '../../util/async-context';
import { noop } from '../../util/promises';
import { now, startTimeout, stopTimer, type Timer } from '../../util/timers';

/** How long a connection to a sentinel may be silent before it is probed. */
const HEARTBEAT_MS = 5000;
/** A client that is disconnected while it waits to reconnect emits no `end`, so the watch ends after this long. */
const WATCH_GRACE_MS = 1000;
/**
 * The least time between reconnects. A host name may resolve to a replica for a while, and each reconnect disturbs
 * the client's other users.
 */
const RECONNECT_PAUSE_MS = 1000;
/**
 * Writes this recent are repeated after a failover. Under Sentinel, the old primary accepts writes for about ten
 * seconds after its replica was promoted.
 */
const REPEAT_WRITES_MS = 15_000;
const MAX_RECENT_WRITES = 10_000;
const KEYS_PER_DEL = 500;

interface ClientOptions {
  sentinels?: unknown;
  role?: string;
  readOnly?: boolean;
  retryStrategy?: unknown;
}

const trackers = new WeakMap<Client, PrimaryTracker>();

/**
 * Keeps a client on its primary, for all caches that use it. A cache has no `close()`, so whatever this opens
 * lasts only as long as the client's own connection.
 */
export class PrimaryTracker {
  /** Whether the application chose a replica on purpose. Such a client is never moved. */
  readonly replicaIsChosen: boolean;
  private readonly options: ClientOptions;
  /** When each key was last invalidated or set, oldest first. It is kept only for a client that uses Sentinel. */
  private recentWrites: Map<string, number> | undefined;
  private watch: FailoverWatch | undefined;
  private graceTimer: Timer | undefined;
  /** The primary that a sentinel named while the client was connecting. */
  private announcedPrimary: [host: string, port: number] | undefined;
  private lastReconnect = -Infinity;

  /** Returns the tracker of this client, and creates it on first use. */
  static of(client: Client): PrimaryTracker {
    let tracker = trackers.get(client);
    if (!tracker) trackers.set(client, (tracker = new PrimaryTracker(client)));
    return tracker;
  }

  private constructor(private readonly client: Client) {
    const options: ClientOptions = (this.options = client.options ?? {});
    this.replicaIsChosen = options.role === 'slave' || options.readOnly === true;
    // A mock has the options but no status, and no sentinel stands behind it.
    if (!options.sentinels || options.role === 'slave' || client.status === undefined) return;
    this.recentWrites = new Map();
    client.on('connecting', () => this.startWatching());
    client.on('ready', () => withoutContext(() => this.onReady()));
    client.on(
      'close',
      () => (this.graceTimer ??= startTimeout(() => this.stopWatching(), WATCH_GRACE_MS).unref()),
    );
    client.on('end', () => this.stopWatching());
    if (['connecting', 'connect', 'ready'].includes(client.status)) this.startWatching();
  }

  /**
   * Opens lazy connections now, in an empty async context. If a command opened them, their sockets would keep that
   * request's context alive.
   */
  connect(): void {
    const { client } = this;
    const nodes = client.isCluster ? (client as Client & Masters).nodes?.('master') : undefined;
    for (const each of [client, ...(nodes ?? [])]) {
      if (each.status === 'wait') withoutContext(() => void each.connect().catch(noop));
    }
  }

  /** Call before a key is invalidated or set. If a failover follows soon, it is deleted on the new primary too. */
  noteWrite(name: string): void {
    const { recentWrites } = this;
    if (!recentWrites) return;
    recentWrites.delete(name);
    recentWrites.set(name, now());
    if (recentWrites.size > MAX_RECENT_WRITES) recentWrites.delete(recentWrites.keys().next().value!);
  }

  /** Call when the server has turned out to be a replica. The client then looks up its primary again. */
  leaveReplica(): void {
    if (this.replicaIsChosen || now() - this.lastReconnect < RECONNECT_PAUSE_MS) return;
    const { client } = this;
    this.lastReconnect = now();
    withoutContext(() => {
      if (client.isCluster) (client as ClusterClient).refreshSlotsCache(noop);
      else this.reconnect();
    });
  }

  private reconnect(): void {
    const { client } = this;
    // Without a retry strategy, the client would stay closed.
    if (client.status === 'ready' && this.options.retryStrategy) client.disconnect?.(true);
  }

  private onReady(): void {
    const { announcedPrimary } = this;
    this.announcedPrimary = undefined;
    this.startWatching();
    if (announcedPrimary && !this.isConnectedTo(...announcedPrimary)) this.reconnect();
    else this.repeatWrites();
  }

  private onFailover(host: string, port: number): void {
    if (this.client.status !== 'ready') this.announcedPrimary = [host, port];
    else if (!this.isConnectedTo(host, port)) this.reconnect();
  }

  private isConnectedTo(host: string, port: number): boolean {
    return isConnectedTo(this.client, host, port);
  }

  /**
   * Deletes the recently written keys on the new primary. Other servers may have reached it first, and stored there
   * the values that those writes were meant to drop.
   */
  private repeatWrites(): void {
    const since = now() - REPEAT_WRITES_MS;
    const names = [...this.recentWrites!].filter(([, time]) => time > since).map(([name]) => name);
    const client = this.client as Client & { del(names: string[]): Promise<unknown> };
    for (let at = 0; at < names.length; at += KEYS_PER_DEL) {
      client.del(names.slice(at, at + KEYS_PER_DEL)).catch(noop);
    }
  }

  private startWatching(): void {
    stopTimer(this.graceTimer);
    this.graceTimer = undefined;
    this.watch ??= withoutContext(() =>
      FailoverWatch.of(sentinelsOf(this.client), HEARTBEAT_MS, (host, port) => this.onFailover(host, port)),
    );
  }

  private stopWatching(): void {
    stopTimer(this.graceTimer);
    this.watch?.close();
    this.graceTimer = this.watch = this.announcedPrimary = undefined;
  }
}

interface Masters {
  nodes?(role: 'master'): Client[];
}
