// A relay in a process of its own. With `freezes`, it stops itself when Redis has confirmed the first part of a batch.
import { Pool } from 'pg';
import { RedisPubSub } from '../../src';
import { createOutbox } from '../../src/postgres';
import { INTERNALS } from '../../src/subscription/engine-access';

const { database, schema, engine, freezes } = JSON.parse(process.argv[2]!);
const pubsub = new RedisPubSub({
  ...engine,
  onEvent: ({ type }) => type === 'error' && process.send!('error'),
});
if (freezes) {
  const { publishes } = pubsub[INTERNALS].hub;
  const confirm = publishes.confirm.bind(publishes);
  publishes.confirm = (message) => {
    confirm(message);
    if (publishes.published === 1) process.kill(process.pid, 'SIGSTOP');
  };
}
process.on('disconnect', () => process.exit());
void createOutbox({ pool: new Pool({ connectionString: database }), pubsub, schema }).start();
