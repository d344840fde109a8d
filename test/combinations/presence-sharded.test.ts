import { ioredis6ShardedCluster } from '../contract/harnesses';
import { presenceContract } from '../presence/contract';

presenceContract(ioredis6ShardedCluster);
