import Redis from 'ioredis';
import Redis6 from 'ioredis6';
import { describe } from 'vitest';
import { traceCommands, wrapMethods } from '../support/wrappers';
import { combinationContract, contract } from '../contract';
import { ioredis5ShardedCluster, ioredis6ShardedCluster } from '../contract/harnesses';

wrapMethods(traceCommands(Redis.prototype));
traceCommands(Redis6.prototype);

describe('with the methods and sendCommand wrapped', () => contract(ioredis5ShardedCluster));
describe('with sendCommand wrapped', () => combinationContract(ioredis6ShardedCluster));
