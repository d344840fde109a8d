import { contract } from '.';
import { ioredis6Cluster } from './harnesses';

contract(ioredis6Cluster);
