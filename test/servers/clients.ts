import { once } from 'node:events';
import { createClient as createSseClient } from 'graphql-sse';
import { createClient as createWsClient } from 'graphql-ws';
import { onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { until } from '../../devkit/until';

export type Protocol = 'http' | 'sse' | 'ws';

export const SEND = `mutation ($room: String!, $author: String!, $text: String!) {
  send(room: $room, author: $author, text: $text)
}`;

const MESSAGES = `subscription ($room: String!, $from: String) {
  messages(room: $room, from: $from) { author text executionId }
}`;

/** A client on a connection of its own. It never retries, so whatever recovers is the server's doing. */
export function connect(url: string, protocol: Protocol) {
  if (protocol !== 'ws') return { client: createSseClient({ url, retryAttempts: 0 }), sockets: [] };
  const sockets: WebSocket[] = [];
  const client = createWsClient({
    url: url.replace('http', 'ws'),
    webSocketImpl: WebSocket,
    retryAttempts: 0,
    // The socket stays open after an unsubscribe, which the server must then act on by itself.
    lazy: false,
    onNonLazyError: () => {},
    on: { opened: (socket) => void sockets.push(socket as WebSocket) },
  });
  return { client, sockets };
}

/** Runs a query or a mutation, and gives its data. */
export async function request(url: string, protocol: Protocol, query: string, variables = {}) {
  let result;
  if (protocol === 'http') {
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(url, {
      method: 'POST',
      headers,
      body: JSON.stringify({ query, variables }),
    });
    result = await response.json();
  } else {
    const { client } = connect(url, protocol);
    for await (result of client.iterate({ query, variables }));
    await client.dispose();
  }
  if (result.errors) throw new Error(JSON.stringify(result.errors));
  return result.data;
}

/** Subscribes to `messages` until the test ends, and keeps what arrives. */
export function subscribe(url: string, protocol: Protocol, variables: { room: string; from?: string }) {
  const { client, sockets } = connect(url, protocol);
  const messages: { author: string; text: string; executionId: string }[] = [];
  const errors: unknown[] = [];
  const state = { completed: false };
  const unsubscribe = client.subscribe<{ messages: (typeof messages)[number] }>(
    { query: MESSAGES, variables },
    {
      next(result) {
        if (result.errors) errors.push(...result.errors);
        else messages.push(result.data!.messages);
      },
      error: (error) => void errors.push(...[error].flat()),
      complete: () => void (state.completed = true),
    },
  );

  /** Drops the connection without a word. */
  async function disconnect() {
    if (protocol !== 'ws') return unsubscribe();
    for (const socket of sockets) socket.terminate();
  }
  onTestFinished(disconnect);

  return {
    messages,
    errors,
    state,
    sockets,
    disconnect,
    /** Ends the subscription. Over a WebSocket, which stays open, it resolves once the server has read that. */
    async unsubscribe() {
      unsubscribe();
      for (const socket of sockets) {
        await until(() => state.completed, 'the client to complete');
        socket.ping();
        await once(socket, 'pong');
      }
    },
    /** Waits for `count` messages, and gives the texts of all. */
    async texts(count: number) {
      await until(() => messages.length >= count || errors.length > 0, `${count} messages`);
      if (errors.length > 0) throw new Error('The subscription failed', { cause: errors });
      return messages.map(({ text }) => text);
    },
  };
}

/** Runs any subscription over a WebSocket until the test ends. Its log has each result's data and each error's code. */
export function watch(url: string, query: string) {
  const { client, sockets } = connect(url, 'ws');
  const log: unknown[] = [];
  const codes = (errors) => [errors].flat().map((error) => error.extensions?.code ?? error);
  const unsubscribe = client.subscribe(
    { query },
    {
      next: ({ data, errors }) => log.push(...(errors ? codes(errors) : [data])),
      error: (errors) => log.push(...codes(errors)),
      complete: () => log.push('complete'),
    },
  );
  const disconnect = () => sockets.forEach((socket) => socket.terminate());
  onTestFinished(disconnect);
  return { log, sockets, unsubscribe, disconnect };
}
