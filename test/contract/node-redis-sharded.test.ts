import { contract, topologyContract } from '.';
import { RUNS_ALL, variants } from '../redis/node-redis/variants';
import { nodeRedis } from './harnesses';

const suite = RUNS_ALL ? contract : topologyContract;

for (const variant of variants({ version: 5, resp: 2 }))
  suite(nodeRedis('Cluster', variant, { sharded: true }));
