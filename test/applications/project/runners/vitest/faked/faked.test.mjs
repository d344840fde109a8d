// The set-up file fakes the timers before anything is imported.
import scenarios from '../../scenarios.cjs';

test('the timers are fake', () => expect(vi.isFakeTimers()).toBe(true));

scenarios.inMemory();
scenarios.withSuppliedMocks();
scenarios.withRealRedis();
