require('../../scenarios.cjs').withMockedIoredis();
