import { contract } from '.';
import { ioredis5Sharded, ioredis6Sharded } from './harnesses';

contract(ioredis5Sharded);
contract(ioredis6Sharded);
