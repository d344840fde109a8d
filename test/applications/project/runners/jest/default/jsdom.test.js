/** @jest-environment jsdom */
const scenarios = require('../../scenarios.cjs');

test('the environment is jsdom', () => expect(navigator.userAgent).toContain('jsdom'));

scenarios.inMemory();
scenarios.withSuppliedMocks();
scenarios.withRealRedis();
