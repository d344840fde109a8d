import { contract } from '.';
import { ioredis5Cluster } from './harnesses';

contract(ioredis5Cluster);
