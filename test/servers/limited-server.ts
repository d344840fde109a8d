// A server with default limits, which limits.test.ts runs under a heap cap. It publishes a numbered tick every 20 ms.
import { existsSync, readFileSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { subscribe } from 'graphql';
import { WebSocketServer } from 'ws';
import { MemoryPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';
import { useServer } from '../../src/graphql-ws';
import { createSchema } from '../graphql-ws/costly-requests';

// The loader turns source maps on, which makes each error several times as costly as it is in production.
process.setSourceMapsEnabled(false);

const { shares, isStock, compresses, ...limits } = JSON.parse(process.argv[2]!);
const pubsub = new MemoryPubSub();
const wsServer = new WebSocketServer({ host: '127.0.0.1', port: 0, perMessageDeflate: compresses ?? false });
const server = useServer(
  {
    schema: createSchema((topic) => pubsub.asyncIterator(topic)),
    subscribe: shares ? createSubscribe({ scope: () => 'all' }) : isStock ? subscribe : undefined,
    ...limits,
  },
  wsServer,
);

/** The CPU time of the main thread where Linux tells it, and otherwise that of the process with its helper threads. */
const cpuMs = existsSync('/proc/thread-self/schedstat')
  ? () => parseInt(readFileSync('/proc/thread-self/schedstat', 'latin1')) / 1e6
  : () => (process.cpuUsage().user + process.cpuUsage().system) / 1000;

let worst = { stallMs: 0, bufferedBytes: 0, memoryBytes: 0 };
let lastTurn = cpuMs();
setInterval(() => {
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  worst = {
    stallMs: Math.max(worst.stallMs, cpuMs() - lastTurn),
    bufferedBytes: Math.max(worst.bufferedBytes, server.stats().bufferedBytes),
    memoryBytes: Math.max(worst.memoryBytes, heapUsed + arrayBuffers),
  };
  lastTurn = cpuMs();
}, 1);

let ticks = 0;
setInterval(() => void pubsub.publish('healthy', { n: ++ticks }), 20);

process.on('message', ({ topic, bytes }: { topic?: string; bytes?: number }) => {
  if (topic) return void pubsub.publish(topic, { n: 0, text: 'x'.repeat(bytes!) });
  process.send!({ ...worst, ticks, now: server.stats(), subscriptions: pubsub.stats().subscriptions });
});
process.on('disconnect', () => process.exit());
wsServer.on('listening', () => process.send!((wsServer.address() as AddressInfo).port));
