import scenarios from '../../scenarios.cjs';

describe('with fake timers from the start of the test', () => {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => void vi.useRealTimers());
  scenarios.inMemory();
  scenarios.withSuppliedMocks();
  scenarios.withRealRedis();
});

describe('with fake timers once Redis is connected', () => scenarios.withTimersFakedLater(vi));
