jest.mock('ioredis', () => require('ioredis-mock'));

const { withMockedIoredis } = require('../../scenarios.cjs');

describe.each([
  ['modern', { doNotFake: ['nextTick'] }],
  ['legacy', { legacyFakeTimers: true }],
])('with %s fake timers', (_, config) => {
  beforeEach(() => jest.useFakeTimers(config));
  afterEach(() => jest.useRealTimers());
  withMockedIoredis();
});
