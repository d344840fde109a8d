import { contract } from '.';
import { nodeRedis } from './harnesses';

contract(nodeRedis('one server', { version: 5, resp: 2 }));
contract(nodeRedis('one server', { version: 6, resp: 3 }));
