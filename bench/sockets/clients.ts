// The process of the clients. It also publishes, so that one clock times a message from end to end and the
// server pays for nothing but serving. A wrong frame or a lost socket ends it.
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { WebSocket } from 'ws';
import type { Address } from '../harness/row';
import { listCommands } from '../live/clients';
import { commitCommands } from '../outbox/clients';
import { feedCommands } from '../real/clients';
import { crowdCommands } from '../real/crowd-clients';
import { message } from '../workloads/message';
import { checkResult, OPERATION, type Result } from '../workloads/operation';

const CONNECTING_AT_ONCE = 200;

const { redis, url, topic } = JSON.parse(process.argv[2]!) as { redis: Address; url: string; topic: string };
const publisher = new Redis(redis);
let readers = 0;
let sent = 0;
let unread = 0;
let allRead: (() => void) | undefined;
let onResult: ((seq: number) => void) | undefined;

async function open(subscriptions: number, params?: object): Promise<WebSocket> {
  const socket = new WebSocket(url, 'graphql-transport-ws');
  await once(socket, 'open');
  socket.send(JSON.stringify({ type: 'connection_init', payload: params }));
  await once(socket, 'message');
  for (let id = 0; id < subscriptions; id++) {
    socket.send(JSON.stringify({ id: String(id), type: 'subscribe', payload: { query: OPERATION } }));
  }
  return socket;
}

async function addReader(): Promise<void> {
  const socket = await open(1);
  let seq = sent;
  readers++;
  socket.on('message', (data: Buffer) => {
    const frame = JSON.parse(String(data)) as { id?: string; type: string; payload?: Result };
    if (frame.type !== 'next' || frame.id !== '0') throw new Error(`unexpected frame ${String(data)}`);
    checkResult(frame.payload, seq);
    onResult?.(seq);
    seq++;
    if (--unread === 0) allRead?.();
  });
  socket.on('close', (code) => {
    throw new Error(`a socket was closed with ${code}`);
  });
}

function publish(): Promise<unknown> {
  unread += readers;
  return publisher.publish(topic, JSON.stringify(message(sent++)));
}

async function drained(): Promise<void> {
  if (unread > 0) await new Promise<void>((resolve) => (allRead = resolve));
}

const commands = {
  ...feedCommands(redis, publisher, url, (params) => open(0, params)),
  ...crowdCommands(redis, topic, () => open(0)),
  ...listCommands(url),
  ...commitCommands(redis, url),

  /** Adds clients with one subscription each. */
  async connect({ clients }: { clients: number }): Promise<void> {
    for (let left = clients; left > 0; left -= CONNECTING_AT_ONCE) {
      await Promise.all(Array.from({ length: Math.min(left, CONNECTING_AT_ONCE) }, addReader));
    }
  },

  /** Adds a client that subscribes and never reads again. */
  async connectStalled({ subscriptions }: { subscriptions: number }): Promise<void> {
    (await open(subscriptions)).pause();
  },

  /** Publishes `size` events and waits for all their results, until `ms` have passed. Gives the number of results. */
  async bursts({ size, ms }: { size: number; ms: number }): Promise<number> {
    const [start, before] = [performance.now(), sent];
    do {
      await Promise.all(Array.from({ length: size }, publish));
      await drained();
    } while (performance.now() - start < ms);
    return (sent - before) * readers;
  },

  /** Publishes on a schedule, whether or not the clients keep up. Gives the time from publish to client, in ms. */
  async paced({ events, interval }: { events: number; interval: number }) {
    const [start, first] = [performance.now(), sent];
    const publishedAt: number[] = [];
    const latencies = new Float64Array(events * readers);
    let count = 0;
    onResult = (seq) => (latencies[count++] = performance.now() - publishedAt[seq - first]!);
    for (let index = 1; index <= events; index++) {
      await setTimeout(Math.max(0, start + index * interval - performance.now()));
      publishedAt.push(performance.now());
      await publish();
    }
    await drained();
    onResult = undefined;
    latencies.sort();
    return { median: latencies[Math.floor(count / 2)]!, p99: latencies[Math.floor(count * 0.99)]! };
  },
};

/** What the server's process can ask of this one. */
export type Commands = typeof commands;

process.on('message', ({ name, options }: { name: keyof Commands; options: never }) => {
  void commands[name](options).then((result) => process.send!({ result }));
});
process.on('disconnect', () => process.exit());
void publisher.ping().then(() => process.send!({}));
