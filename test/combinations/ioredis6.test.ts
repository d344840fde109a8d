import { contract } from '../contract';
import { ioredis6 } from '../contract/harnesses';

contract(ioredis6);
