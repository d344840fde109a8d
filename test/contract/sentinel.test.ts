import { contract } from '.';
import { ioredis5Sentinel, ioredis6Sentinel } from './harnesses';

contract(ioredis5Sentinel);
contract(ioredis6Sentinel);
