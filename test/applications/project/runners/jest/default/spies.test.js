require('../../scenarios.cjs').withSpies(jest);
