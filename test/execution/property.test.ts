import fc from 'fast-check';
import { subscribe } from 'graphql';
import { expect, it } from 'vitest';
import { createSubscribe } from '../../src/execution';
import { play, scenario } from './property-model';

it('gives each subscriber exactly what the stock subscribe gives it', async () => {
  const executions = { stock: 0, ours: 0 };
  await fc.assert(
    fc.asyncProperty(scenario, async (drawn) => {
      const shared = createSubscribe({
        scope: (context) => context.scope,
        ignoreArguments: ['divisor', 'source'],
        concurrency: drawn.concurrency,
      });
      const stock = await play(drawn, subscribe);
      const ours = await play(drawn, shared);

      expect(ours.results).toEqual(stock.results);
      expect(ours.subscriptions).toBe(0);
      executions.stock += stock.executions;
      executions.ours += ours.executions;
    }),
    { seed: 20_261_225, numRuns: 300 },
  );
  // Without this, a version that shared nothing would pass.
  expect(executions.ours).toBeLessThan(executions.stock * 0.95);
});
