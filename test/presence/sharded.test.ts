import { ioredis6ShardedCluster } from '../contract/harnesses';
import { presenceContract } from './contract';

presenceContract(ioredis6ShardedCluster);
