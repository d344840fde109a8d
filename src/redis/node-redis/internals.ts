// Everything that relies on more than the documented API of node-redis. Each function checks for what it needs.
import { isObject } from '../../util/check';
import { type AnyClient, type ServerClient } from './client';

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
  found ??= (client as { _options?: unknown })._options;
  return isObject(found) ? found : undefined;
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
