import { ioredis5Cluster } from '../contract/harnesses';
import { presenceContract } from './contract';

presenceContract(ioredis5Cluster);
