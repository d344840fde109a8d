// The clients of the live list. They run in the process of `sockets/clients.ts`, and a wrong result ends it.
import { type Client, createClient, type SubscribePayload } from 'graphql-ws';
import { WebSocket } from 'ws';
import { BOARD, issuesAfter, OPERATION_ID } from './issues';

/** Starts an operation on a socket of its own, with or without `withResume`. An error or its end throws. */
export async function watch(
  url: string,
  payload: SubscribePayload,
  next: (result: { data?: unknown }) => void,
  resume?: { onReady?: () => void },
): Promise<void> {
  const plain = createClient({
    url,
    webSocketImpl: WebSocket,
    retryAttempts: 0,
    generateID: () => OPERATION_ID,
  });
  const client: Client = resume
    ? (await import('graphql-redis-pubsub/client')).withResume(plain, resume)
    : plain;
  const fail = (cause?: unknown) =>
    process.nextTick(() => {
      throw new Error('an operation ended', { cause });
    });
  client.subscribe(payload, { next, error: fail, complete: fail });
}

/** The commands for these clients. */
export function listCommands(url: string) {
  let watchers = 0;
  let update = 0;
  let expected = '';
  let unread = 0;
  let allRead: (() => void) | undefined;

  function receive(result: object, number: number): void {
    if (number !== update) {
      if (unread > 0) throw new Error(`result ${number} came before all had result ${update}`);
      expectUpdate(number);
    }
    // The peer adds `isLive`, which is no error.
    if ('errors' in result || JSON.stringify((result as { data: unknown }).data) !== expected)
      throw new Error(`unexpected result ${JSON.stringify(result)}`);
    if (--unread === 0) allRead?.();
  }

  function expectUpdate(number: number): void {
    [update, unread] = [number, watchers];
    expected = JSON.stringify({ issues: issuesAfter(number) });
  }

  /** Resolves when every client has the list as it is after this many updates. */
  async function awaitUpdate({ number }: { number: number }): Promise<void> {
    while (update < number || unread > 0) await new Promise<void>((resolve) => (allRead = resolve));
  }

  return {
    awaitUpdate,

    /** Opens the clients, and resolves when each has its first result. */
    async watchList({ clients, patches }: { clients: number; patches: boolean }): Promise<void> {
      watchers = clients;
      expectUpdate(0);
      for (let index = 0; index < clients; index++) {
        let results = 0;
        await watch(url, BOARD, (result) => receive(result, results++), patches ? {} : undefined);
      }
      await awaitUpdate({ number: 0 });
    },
  };
}
