// A Cluster or Sentinel client reaches its nodes with clients of one server. Finding their class takes a copy of the
// client, so it is done once for each installed copy of node-redis.
import type { AnyClient, ServerClientClass } from './client';

const nodeClasses = new WeakMap<object, ServerClientClass>();

/** Returns the class of the nodes' clients, if a client of the same kind and library has shown it. */
export function knownNodeClass(client: AnyClient): ServerClientClass | undefined {
  return nodeClasses.get(baseClassOf(client));
}

/** Records the class for `knownNodeClass`. */
export function rememberNodeClass(client: AnyClient, Client: ServerClientClass): void {
  nodeClasses.set(baseClassOf(client), Client);
}

/** node-redis derives a class for each client from the one for its kind. */
function baseClassOf(client: AnyClient): object {
  return Object.getPrototypeOf(client.constructor) as object;
}
