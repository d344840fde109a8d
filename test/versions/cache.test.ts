import { Redis } from 'ioredis';
import { cacheContract } from '../loaders/cache-contract';
import { startRedis } from '../support/redis-server';
import { binaryOf } from './servers';

for (const version of ['redis-6.2', 'valkey'] as const) {
  cacheContract(version, async () => {
    const server = await startRedis({ binary: await binaryOf(version) });
    const client = new Redis(server.port, server.host);
    return { nodes: [server], client, close: () => (client.disconnect(), server.stop()) };
  });
}
