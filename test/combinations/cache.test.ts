import { nodeRedisCacheContract } from '../loaders/cache-node-redis-contract';
import { RUNS_ALL } from '../redis/node-redis/variants';

// With the two in test/loaders/cache.test.ts, each kind of client runs in both versions and both protocols.
nodeRedisCacheContract('single', 5, 2);
nodeRedisCacheContract('cluster', 5, 3);
nodeRedisCacheContract('cluster', 6, 2);
nodeRedisCacheContract('sentinel', 6, 3);

if (RUNS_ALL) {
  nodeRedisCacheContract('single', 5, 3);
  nodeRedisCacheContract('single', 6, 2);
  nodeRedisCacheContract('cluster', 5, 2);
  nodeRedisCacheContract('cluster', 6, 3);
  nodeRedisCacheContract('sentinel', 5, 3);
  nodeRedisCacheContract('sentinel', 6, 2);
}
