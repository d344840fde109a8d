jest.mock('ioredis');

const { connection, LIBRARIES } = require('../../scenarios.cjs');

test.each(LIBRARIES)('%s publishes through an automatic mock of ioredis', async (library) => {
  const pubsub = new (require(library).RedisPubSub)({ connection });
  await pubsub.publish('topic', { n: 1 });
  expect(pubsub.getPublisher().publish).toHaveBeenCalledWith('topic', '{"n":1}');
  await pubsub.close();
});
