import { nodeRedis } from '../contract/harnesses';
import { variants } from '../redis/node-redis/variants';
import { presenceContract } from './contract';

for (const variant of variants({ version: 6, resp: 3 })) presenceContract(nodeRedis('one server', variant));
for (const variant of variants()) {
  presenceContract(nodeRedis('Sentinel', variant));
  presenceContract(nodeRedis('Cluster', variant, { sharded: true }));
}
