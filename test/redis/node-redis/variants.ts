import type { NodeRedisVariant } from '../../../devkit/node-redis';

/** Both versions of node-redis, each with both protocols. */
export const ALL_VARIANTS: NodeRedisVariant[] = [
  { version: 5, resp: 2 },
  { version: 5, resp: 3 },
  { version: 6, resp: 2 },
  { version: 6, resp: 3 },
];

/** `ALL_CLIENTS=1` runs every test on every variant, which takes too long for CI. */
export const RUNS_ALL = process.env.ALL_CLIENTS === '1';

/** Returns the variants that a test runs on: the given ones, or all four. */
export const variants = (...usual: NodeRedisVariant[]) => (RUNS_ALL ? ALL_VARIANTS : usual);
