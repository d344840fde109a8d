import Redis from 'ioredis';
import scenarios from '../scenarios.cjs';

const { connection, expectDelivery, isMock, LIBRARIES } = scenarios;

/** Vitest replaces a module only for the code that it transforms, and not for a CommonJS dependency. */
export function withIoredisReplaced() {
  describe.each(LIBRARIES)('%s', (library) => {
    test('delivers through the clients that the application makes from the mock', async () => {
      const { RedisPubSub } = await import(library);
      const pubsub = new RedisPubSub({ publisher: new Redis(connection), subscriber: new Redis(connection) });
      expect(isMock(pubsub.getPublisher())).toBe(true);
      await expectDelivery(pubsub);
    });

    test('still makes real clients from a connection', async () => {
      const { RedisPubSub } = await import(library);
      const pubsub = new RedisPubSub({ connection });
      expect(isMock(pubsub.getPublisher())).toBe(false);
      await expectDelivery(pubsub);
    });
  });
}
