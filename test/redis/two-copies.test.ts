import Redis from 'ioredis';
import { expect, onTestFinished, test, vi } from 'vitest';
import { RedisPubSub } from '../../src';
import { pairOf, serverAndRelay, watched } from './faults/rig';

test('engines from two copies of the package never subscribe through the same client', async () => {
  vi.resetModules();
  const copy = await import('../../src/index.js');
  expect(copy.RedisPubSub).not.toBe(RedisPubSub);
  const clients = pairOf(Redis, (await serverAndRelay()).direct);
  const first = watched({ ...clients, keepClients: true }).pubsub;
  const second = new copy.RedisPubSub({ ...clients, keepClients: true });
  onTestFinished(async () => {
    await second.close();
  });
  expect(first.getSubscriber() === clients.subscriber).toBe(true);
  expect(second.getSubscriber() === clients.subscriber).toBe(false);
});
