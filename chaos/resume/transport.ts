import { join } from 'node:path';
import * as sse from 'graphql-sse';
import * as ws from 'graphql-ws';
import type * as Resume from '../../src/client';
import type { Link } from './link';

/** A result as a client gives it to the application. */
export type Result = { data?: unknown; errors?: unknown };
/** Starts an operation, and returns what ends it. */
export type Subscribe = (payload: Resume.ResumePayload, sink: ws.Sink<Result>) => () => void;

/** How a client reaches the servers. */
export interface Route {
  /** The folder of the built package. */
  library: string;
  link: Link;
  /** Gives the host and port for each new connection. */
  chooseServer: () => Promise<string>;
  /** Hears each message as it came from a server. */
  onMessage?: (message: unknown) => void;
}

/** Makes a client that reconnects for ever. With `resume`, it is wrapped in `withResume`. */
export function connect(
  name: 'graphql-ws' | 'graphql-sse',
  { library, link, chooseServer, onMessage }: Route,
  resume?: Resume.ResumeOptions,
): Subscribe {
  const { withResume } = require(join(library, 'client')) as typeof Resume;
  const common = { retryAttempts: Infinity, on: onMessage && { message: onMessage } };
  if (name === 'graphql-ws') {
    const plain = ws.createClient({
      ...common,
      url: async () => `ws://${await chooseServer()}`,
      webSocketImpl: link.createSocketClass(),
      lazyCloseTimeout: 1000,
      shouldRetry: () => true,
      retryWait: link.waitToRetry,
    });
    const client = resume ? withResume(plain, resume) : plain;
    return (payload, sink) => client.subscribe(payload, sink);
  }
  const plain = sse.createClient({
    ...common,
    url: async () => `http://${await chooseServer()}`,
    fetchFn: link.fetch,
    retry: link.waitToRetry,
  });
  const client = resume ? withResume(plain, resume) : plain;
  return (payload, sink) => client.subscribe(payload as sse.RequestParams, sink);
}

/** What an operation ended with, as text. */
export function describeEnd(cause: unknown): string {
  const { code, reason } = cause as { code?: unknown; reason?: unknown };
  return cause instanceof Error ? String(cause) : JSON.stringify(code ? { code, reason } : cause);
}
