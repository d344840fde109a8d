import { withoutContext } from './async-context';

/** Listeners by the names of their events. */
export type Handlers = Record<string, (...args: never[]) => unknown>;

interface Emitter {
  on(event: never, listener: never): unknown;
  removeListener?(event: never, listener: never): unknown;
}

/**
 * Adds listeners to a client, and returns a function that removes them. They run outside any request's async
 * context, because a client that the application supplied may have been connected during a request.
 */
export function listen(client: Emitter, handlers: Handlers): () => void {
  const entries = Object.entries(handlers).map(([event, handler]) => [
    event,
    (...args: never[]) => withoutContext(handler, ...args),
  ]) as [never, never][];
  for (const [event, listener] of entries) client.on(event, listener);
  return () => entries.forEach(([event, listener]) => client.removeListener?.(event, listener));
}
