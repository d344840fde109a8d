import { ioredis5, ioredis6Sentinel, memory } from '../contract/harnesses';
import { presenceContract } from './contract';

presenceContract(memory);
presenceContract(ioredis5);
presenceContract(ioredis6Sentinel);
