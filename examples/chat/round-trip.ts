import { withResume } from 'graphql-redis-pubsub/client';
import { type Client, createClient } from 'graphql-ws';
import { WebSocket } from 'ws';
import type { Message } from './events';
import type { Defer } from './fleet';

const JOIN = 'mutation { join(room: "lobby") }';
const SUBSCRIPTION = 'subscription { messageSent(room: "lobby") { id text via } }';
const MUTATION = 'mutation { send(room: "lobby", text: "Hello from the other server", key: "1") { id } }';

/** Subscribes on server A, mutates on server B, and resolves once that message has come out of A. */
export async function roundTrip(a: string, b: string, defer: Defer): Promise<void> {
  const connect = (url: string) => {
    const connectionParams = { name: 'Start-up check' };
    const client = createClient({ url, connectionParams, webSocketImpl: WebSocket, retryAttempts: 0 });
    defer(() => client.dispose());
    return client;
  };

  const sender = connect(b);
  await run(sender, JOIN)();

  console.log(`\nOn A: ${SUBSCRIPTION}`);
  let onReady!: () => void;
  const ready = new Promise<void>((resolve) => (onReady = resolve));
  const subscriber = withResume(connect(a), { onReady });
  const receive = run<{ messageSent: Message }>(subscriber, SUBSCRIPTION);
  const first = receive();
  // A message is only sure to arrive once the subscription is confirmed. If it fails instead, `first` rejects.
  await Promise.race([ready, first]);

  console.log(`On B: ${MUTATION}`);
  const { send } = await run<{ send: { id: number } }>(sender, MUTATION)();

  // Others may be talking in the same room of a shared Redis.
  let message = (await first).messageSent;
  while (message.id !== send.id) message = (await receive()).messageSent;
  console.log(`A's subscriber received: ${JSON.stringify(message)}`);
  // Or the page would show it among A's subscriptions.
  await subscriber.dispose();
}

/** Starts an operation, and returns a function that waits for its next result. */
function run<Data>(client: Client, query: string): () => Promise<Data> {
  const results = client.iterate<Data>({ query });
  return async () => {
    const { done, value } = await results.next();
    if (done) throw new Error('The server ended the operation');
    if (!value.data) throw new Error(value.errors?.[0]?.message ?? 'The server sent no data');
    return value.data;
  };
}
