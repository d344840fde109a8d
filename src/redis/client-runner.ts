import type { Body } from '../core/delivery';
import { type AsyncContext, withoutContext } from '../util/async-context';
import { noop } from '../util/promises';
import { now, startInterval, stopTimer, type Timer } from '../util/timers';
import { adaptClient } from './adapter';
import type { IoredisClient } from './ioredis/client';
import type { ClientAdapter } from './client-adapter';
import { clientEndedError, isReadOnlyError } from './errors';
import { isFromNodeRedis } from './node-redis/client';
import { clientIdentityOf } from './node-redis/internals';
import { poolFactory } from './pool/factory';
import { quietHealth } from './pool/pool';
import { READONLY_PAUSE_MS } from './pool/single-server';
import { ANY_SLOT, slotOf } from './pool/slots';
import { requesterWhile, RequestRunner } from './requests';

/** After a redirect or a lost connection, a command is sent again for this long. */
export const WRITE_TIMEOUT_MS = 2000;
const HEARTBEAT_MS = 5000;
/** While the client isn't open, connections of our own end once they have been idle for this long. */
const IDLE_MS = 5000;
const IDLE_CHECK_MS = 1000;
/** Under Sentinel, the old primary accepts writes for about ten seconds after its replica was promoted. */
const REPEAT_WRITES_MS = 15_000;
const MAX_RECENT_WRITES = 10_000;
const KEYS_PER_DEL = 500;

const runners = new WeakMap<object, ClientRunner>();

/**
 * Runs the commands of all caches on one of the application's clients, with a `RequestRunner` that needs no engine. A
 * cache has no `close()`, so this opens a pool when one is needed, and closes it so that the process can exit.
 */
export class ClientRunner {
  readonly isCluster: boolean;
  /** Whether the application chose a replica on purpose. */
  readonly replicaIsChosen: boolean;
  /** A client that never reconnects would be ended by an attempt to move it. */
  private readonly mayLeaveReplica: boolean;
  private readonly keyPrefix: string;
  /** When each key was last written, oldest first. It is kept only under Sentinel. */
  private readonly recentWrites: Map<string, number> | undefined;
  /**
   * A pool that only borrows the client's connection closes after each use, and leaves no listener on the client. That
   * of a custom client stays, because such a client may have no way to remove a listener.
   */
  private readonly keepsPool: boolean;
  private adapter: ClientAdapter;
  private callerContext!: () => AsyncContext | undefined;
  private requests: RequestRunner | undefined;
  /** Why there is no connection, where that is known. */
  private connectionError: Error | undefined;
  /** Whether the last pool ended because the application closed its client. */
  private hasEnded = false;
  private lastUse = now();
  private leftReplicaAt = -Infinity;
  private idleTimer: Timer | undefined;

  /** Returns the client's runner, and creates it on first use. Throws a `TypeError` if that is no client. */
  static of(client: object): ClientRunner {
    const key = isFromNodeRedis(client) ? clientIdentityOf(client) : client;
    if (!runners.has(key)) runners.set(key, new ClientRunner(client));
    return runners.get(key)!;
  }

  private constructor(private readonly client: object) {
    const adapter = (this.adapter = adaptClient('client', client));
    const options = (client as IoredisClient).options ?? {};
    this.isCluster = adapter.slots !== undefined;
    this.replicaIsChosen = options.readOnly === true;
    this.mayLeaveReplica = adapter.hasConnection && !this.replicaIsChosen && options.retryStrategy !== null;
    // A mock or a custom client is driven through its methods, which add the prefix.
    this.keyPrefix = adapter.hasConnection ? adapter.keyspace.keyPrefix : '';
    if (adapter.usesSentinels) this.recentWrites = new Map();
    const borrowsConnection = adapter.hasConnection && adapter.sharesConnection && !this.isCluster;
    this.keepsPool = !borrowsConnection || adapter.usesSentinels;
    if (this.keepsPool) this.open();
    // The pool may have closed while the client waited to reconnect, and recent writes must still be repeated.
    if (adapter.usesSentinels && adapter.sharesConnection)
      (client as IoredisClient).on('connect', () => this.open());
  }

  /** Keys may go into one command if this gives the same value for them. */
  slotOf(name: string): number {
    return this.isCluster ? slotOf(this.keyPrefix + name) : ANY_SLOT;
  }

  /** Runs a script by its source, so that no later command overtakes it. Strings in the reply are Buffers. */
  eval(source: string, names: string[], args: Body[]): Promise<unknown> {
    const keys = names.map((name) => this.keyPrefix + name);
    return this.run(keys[0]!, 'eval', [source, String(keys.length), ...keys, ...args]);
  }

  del(names: string[]): Promise<unknown> {
    const keys = names.map((name) => this.keyPrefix + name);
    return this.run(keys[0]!, 'del', keys);
  }

  /** Call before a key is invalidated or set. If a failover follows soon, it is deleted on the new primary too. */
  noteWrite(name: string): void {
    const { recentWrites } = this;
    if (!recentWrites) return;
    recentWrites.delete(name);
    recentWrites.set(name, now());
    if (recentWrites.size > MAX_RECENT_WRITES) recentWrites.delete(recentWrites.keys().next().value!);
  }

  private async run(key: string, name: string, args: Body[]): Promise<unknown> {
    // The application won't reconnect a client that it never connected, so we start again after giving up.
    if (this.requests?.pool.ended && this.adapter.isUnopened) this.close();
    if (this.hasEnded && !this.adapter.isOpen) throw clientEndedError();
    const requests = this.open();
    const context = this.callerContext();
    const deadline = (this.lastUse = now()) + WRITE_TIMEOUT_MS;
    const requester = requesterWhile(() => now() < deadline);
    let lastError: Error | undefined;
    let sentAt = 0;
    const command = (): [string, Body[]] => {
      sentAt = now();
      return [name, args];
    };
    const failed = (error: Error): void => {
      lastError = error;
      if (isReadOnlyError(error) && !this.mayFindPrimary(sentAt)) throw error;
    };
    try {
      return await withoutContext(() => requests.run(requester, { key, context, command, failed }));
    } catch (error) {
      throw lastError ?? this.connectionError ?? error;
    } finally {
      if (!this.keepsPool && !this.requests?.active) this.close();
    }
  }

  /**
   * Whether to let the pool reconnect after a replica has refused a command. If a new connection has just led to a
   * replica too, the command fails at once, because each reconnect disturbs the client's other users.
   */
  private mayFindPrimary(sentAt: number): boolean {
    if (now() - this.leftReplicaAt >= READONLY_PAUSE_MS) this.leftReplicaAt = now();
    return this.mayLeaveReplica && sentAt < this.leftReplicaAt;
  }

  private open(): RequestRunner {
    return (this.requests ??= withoutContext(() => {
      const adapter = (this.adapter = adaptClient('client', this.client));
      this.hasEnded = false;
      this.callerContext = adapter.contextCapturer('eval');
      if (this.keepsPool && adapter.hasConnection)
        this.idleTimer = startInterval(() => this.closeIfIdle(), IDLE_CHECK_MS).unref();
      const settings = { heartbeat: HEARTBEAT_MS, sharded: true, supplied: adapter.sharesConnection };
      const health = quietHealth(
        (error) => (this.connectionError = error),
        () => this.connected(),
      );
      return new RequestRunner(poolFactory(adapter, settings, health));
    }));
  }

  /**
   * The connection may lead to a new primary, so this deletes the recently written keys there. Other servers may have
   * reached it first, and stored the values that those writes were meant to drop.
   */
  private connected(): void {
    this.connectionError = undefined;
    const since = now() - REPEAT_WRITES_MS;
    const names = [...(this.recentWrites ?? [])].filter(([, time]) => time > since).map(([name]) => name);
    for (let at = 0; at < names.length; at += KEYS_PER_DEL)
      this.del(names.slice(at, at + KEYS_PER_DEL)).catch(noop);
  }

  private closeIfIdle(): void {
    const { isOpen, sharesConnection, usesSentinels } = this.adapter;
    // Under Sentinel, a failover must be noticed for as long as a write may need repeating.
    const limit = sharesConnection ? IDLE_CHECK_MS : usesSentinels ? REPEAT_WRITES_MS : IDLE_MS;
    if (!isOpen && !this.requests!.active && now() - this.lastUse >= limit) this.close();
  }

  private close(): void {
    const { requests, adapter } = this;
    if (!requests) return;
    this.hasEnded = requests.pool.ended && !adapter.isUnopened;
    this.requests = undefined;
    stopTimer(this.idleTimer);
    requests.close();
    adapter.release();
  }
}
