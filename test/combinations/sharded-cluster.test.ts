import { combinationContract, contract } from '../contract';
import { ioredis5ShardedCluster, ioredis6ShardedCluster } from '../contract/harnesses';

combinationContract(ioredis5ShardedCluster);
contract(ioredis6ShardedCluster);
