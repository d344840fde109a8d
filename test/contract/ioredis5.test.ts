import { contract } from '.';
import { ioredis5 } from './harnesses';

contract(ioredis5);
