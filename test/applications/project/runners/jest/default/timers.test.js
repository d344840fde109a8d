const scenarios = require('../../scenarios.cjs');

describe.each([
  ['modern', {}],
  ['legacy', { legacyFakeTimers: true }],
])('with %s fake timers', (_, config) => {
  describe('from the start of the test', () => {
    beforeEach(() => jest.useFakeTimers(config));
    afterEach(() => jest.useRealTimers());
    scenarios.inMemory();
    scenarios.withMocksOnFakeTicks();
  });

  describe('once Redis is connected', () => scenarios.withTimersFakedLater(jest, config));
});
