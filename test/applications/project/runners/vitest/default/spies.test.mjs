import scenarios from '../../scenarios.cjs';

scenarios.withSpies(vi);
