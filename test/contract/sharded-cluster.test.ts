import { contract } from '.';
import { ioredis5ShardedCluster, ioredis6ShardedCluster } from './harnesses';

contract(ioredis5ShardedCluster);
contract(ioredis6ShardedCluster);
