// The configuration fakes the timers before anything is imported.
const scenarios = require('../../scenarios.cjs');

test('the timers are fake', () => expect(setTimeout).toHaveProperty('clock'));

scenarios.inMemory();
scenarios.withMocksOnFakeTicks();

// Neither ioredis nor ioredis-mock gets far without process.nextTick, whichever library drives them.
describe('with a real process.nextTick', () => {
  beforeAll(() => jest.useFakeTimers({ doNotFake: ['nextTick'] }));
  scenarios.withSuppliedMocks();
  scenarios.withRealRedis();
});
