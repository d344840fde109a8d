import { describe, test } from 'vitest';
import { runFailovers } from '../../../chaos/failovers/run';

// Nearly all of the time goes on waiting for Redis to notice a death, so the four runs share it.
describe.concurrent.for(['sentinel', 'cluster'] as const)(
  'when a %s primary dies',
  { timeout: 90_000 },
  (topology) => {
    test('replicas: 1 loses no confirmed publish, and keeps the order', async ({ expect }) => {
      const { confirmed, ...faults } = await runFailovers({ topology, failovers: 2, replicas: 1 });
      expect(confirmed).toBeGreaterThan(0);
      expect(faults).toEqual({ rejected: 0, lost: 0, repeated: 0, reordered: 0 });
    });

    test('replicas: 0 does lose some', async ({ expect }) => {
      expect((await runFailovers({ topology, failovers: 1, replicas: 0 })).lost).toBeGreaterThan(0);
    });
  },
);
