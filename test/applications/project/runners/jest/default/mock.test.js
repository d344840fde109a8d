jest.mock('ioredis', () => require('ioredis-mock'));

require('../../scenarios.cjs').withMockedIoredis();
