// @vitest-environment jsdom
import scenarios from '../../scenarios.cjs';

test('the environment is jsdom', () => expect(navigator.userAgent).toContain('jsdom'));

scenarios.inMemory();
scenarios.withSuppliedMocks();
scenarios.withRealRedis();
