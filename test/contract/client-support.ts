import { expect } from 'vitest';
import { listen } from '../support/messages';
import type { Rig } from './harness';

/** What the tests of supplied clients have in common, whatever the library. */
export function clientHelpers(rig: Rig) {
  return {
    pair: (options?: object) => ({ publisher: rig.client(options), subscriber: rig.client(options) }),
    expectDelivery: async (pubsub) => {
      const listener = await listen(pubsub, rig.topic());
      await pubsub.publish(rig.topic(), 'hello');
      expect(await listener.got(1)).toEqual(['hello']);
    },
  };
}
