import { durableContract } from '../contract';
import { builtOn } from '../contract/harnesses';
import { binaryOf } from './servers';

const harnesses = [
  ...builtOn('Redis 6.2', { binary: () => binaryOf('redis-6.2') }),
  ...builtOn('Valkey', { binary: () => binaryOf('valkey') }),
  ...builtOn('Valkey, sharded', { binary: () => binaryOf('valkey'), sharded: true }),
];

for (const harness of harnesses) durableContract(harness);
