import { combinationContract } from '../contract';
import { ioredis6Cluster } from '../contract/harnesses';

combinationContract(ioredis6Cluster);
