import { combinationContract } from '../contract';
import { variants } from '../redis/node-redis/variants';
import { nodeRedis } from '../contract/harnesses';

for (const variant of variants({ version: 6, resp: 3 })) combinationContract(nodeRedis('Cluster', variant));
