// The configuration fakes the timers before anything is imported.
const scenarios = require('../../scenarios.cjs');

scenarios.inMemory();
scenarios.withSuppliedMocks();
scenarios.withRealRedis();
