// Everything that relies on more than the documented API of node-redis.
import { isObject } from '../../util/check';
import { noop } from '../../util/promises';
import type { AnyClient, SentinelOptions, ServerClient } from './client';

/**
 * Returns the options of a Cluster or Sentinel client, neither of which has a getter for them. `duplicate()` passes
 * them to the client's constructor, so we call it on a view of the client that has a constructor of ours.
 */
export function optionsOf(client: AnyClient): Record<string, unknown> | undefined {
  let found: unknown;
  function Recorder(options: unknown): void {
    found = options;
  }
  try {
    (Object.create(Object.create(client, { constructor: { value: Recorder } })) as AnyClient).duplicate();
  } catch {
    // A Sentinel client of version 5 has no `duplicate`, and a later version may duplicate in another way.
  }
  return isObject(found) ? found : undefined;
}

/** Returns an object that all views of one client share, such as those of `withAbortSignal`, or else the view itself. */
export function clientIdentityOf(client: object): object {
  const self = (client as { _self?: unknown })._self;
  return isObject(self) ? self : client;
}

interface SentinelInternals {
  _execute?<Result>(readOnly: boolean, task: (client: ServerClient) => Promise<Result>): Promise<Result>;
}

/** Whether `primaryClientOf` can work on this Sentinel client. */
export function showsPrimaryClient(sentinel: AnyClient): boolean {
  return typeof (sentinel as SentinelInternals)._execute === 'function';
}

/** Returns the client through which a connected Sentinel client reaches the primary. No public method shows it. */
export function primaryClientOf(sentinel: AnyClient): Promise<ServerClient> {
  return (sentinel as SentinelInternals)._execute!(false, async (client) => client);
}

/** A client's queue of commands, and the decoder that calls it back. */
export interface ClientQueue {
  isEmpty(): boolean;
  decoder: {
    onReply: (reply: unknown) => void;
    onErrorReply: (error: Error) => void;
    getTypeMapping: () => object;
  };
}

/** Returns the client's queue. Version 5.9 has no way to reach it. */
export function queueOf(client: ServerClient): ClientQueue | undefined {
  return (client as { _getQueue?(): ClientQueue })._getQueue?.();
}

/** Throws if the client's queue isn't built as in versions 5 and 6. */
export function checkQueue(client: ServerClient): void {
  const queue: Partial<ClientQueue> | undefined = queueOf(client);
  if (queue && !(queue.isEmpty && queue.decoder?.getTypeMapping))
    throw new TypeError(
      "This version of node-redis has a command queue that the engine can't use. Use 5 or 6",
    );
}

interface Sentinel5 {
  _self?: object;
  acquire(): Promise<object>;
}

/**
 * Returns the options of a Sentinel client of version 5, which has no `duplicate`. Its `acquire()` waits for a lease,
 * and then passes the options to the factory of leases. We let a scratch client grant the lease, so that the call never
 * waits for the application, and stand in for the factory during that one synchronous call.
 */
export async function optionsOfSentinel5(client: AnyClient): Promise<SentinelOptions | undefined> {
  const sentinel = client as unknown as Sentinel5;
  let found: unknown;
  try {
    const Sentinel = client.constructor as new (options: object) => Sentinel5;
    const scratch = new Sentinel({ name: '', sentinelRootNodes: [], masterPoolSize: 2 });
    const Lease = Object.getPrototypeOf((await scratch.acquire()).constructor) as { factory?: unknown };
    const { factory } = Lease;
    if (typeof factory !== 'function' || !sentinel._self) return undefined;
    const record = (options: unknown): unknown => {
      found = options;
      Lease.factory = factory;
      return noop;
    };
    let reads = 0;
    const view = {
      get _self() {
        if (reads++ === 0) return scratch;
        Lease.factory = record;
        return sentinel._self;
      },
    };
    await sentinel.acquire.call(view).finally(() => (Lease.factory = factory));
  } catch {
    // The caller reports that the options can't be read.
  }
  return isObject(found) && Array.isArray(found.sentinelRootNodes)
    ? (found as unknown as SentinelOptions)
    : undefined;
}
