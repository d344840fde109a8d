import type { DrainOptions, ServerStats } from '../server/options';
import { serveFetch } from './fetch';
import { chooseFormat } from './formats';
import { HttpServer } from './http-server';
import { serveNode } from './node';
import type { HandlerOptions, NodeRequest, NodeResponse } from './options';
import { notAcceptable } from './refusal';

/** What `createHandler` returns. Its functions need no `this`. */
export interface Handler {
  /** Answers a request that accepts a stream. Any other goes to `next` with its body unread, or gets 406. */
  (request: NodeRequest, response: NodeResponse, next?: () => unknown): void;
  /** The same for the Fetch API. A request that gets 406 has its body unread. */
  readonly fetch: (request: Request) => Promise<Response>;
  /** Counts what the handler holds now. Each open response is one of its `sockets`. */
  readonly stats: () => ServerStats;
  /**
   * Turns new requests away, and ends the open responses so that their clients reconnect, spread evenly over `over` ms,
   * each after its pending results. A second call can only shorten the two times. Call `dispose` afterwards.
   */
  readonly drain: (options?: DrainOptions) => Promise<void>;
  /**
   * Ends every response at once, and turns new requests away. It waits two seconds for clients to read the rest, and
   * five more for running resolvers, iterators' `return()` and the last hooks.
   */
  readonly dispose: () => Promise<void>;
}

/**
 * Serves GraphQL over server-sent events and Apollo's multipart subscriptions, with the options of `useServer`.
 * `keepAlive` is the time between heartbeats, in ms.
 */
export function createHandler<ContextValue = Record<string, unknown>, More = unknown>(
  options: HandlerOptions<ContextValue, More>,
  keepAlive?: number,
): Handler {
  const server = new HttpServer(options as HandlerOptions<never>, keepAlive);

  function handle(request: NodeRequest, response: NodeResponse, next?: () => unknown): void {
    const format = chooseFormat(request.headers.accept, next !== undefined);
    if (format) return serveNode(server, request, response, format);
    if (next) return void next();
    const { status, headers, body } = notAcceptable();
    response.writeHead(status, headers).end(body);
  }

  return Object.assign(handle, {
    async fetch(request: Request) {
      const format = chooseFormat(request.headers.get('accept'), false);
      return format ? await serveFetch(server, request, format) : notAcceptable().toResponse();
    },
    stats: () => server.stats(),
    drain: (drainOptions?: DrainOptions) => server.drain(drainOptions),
    dispose: () => server.dispose(),
  });
}
