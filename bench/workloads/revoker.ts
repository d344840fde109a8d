// The other server in `revocationDelay`. It revokes each tag that it is sent, and answers with the time of the call.
import { RedisPubSub } from 'graphql-redis-pubsub';

const pubsub = new RedisPubSub({ connection: JSON.parse(process.argv[2]!) });

process.on('message', (tag: string) => {
  const calledAt = process.hrtime.bigint();
  void pubsub.revoke(tag).then(() => process.send!(String(calledAt)));
});
process.on('disconnect', () => void pubsub.close());
