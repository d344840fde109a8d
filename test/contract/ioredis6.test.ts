import { contract } from '.';
import { ioredis6 } from './harnesses';

contract(ioredis6);
