import type { NodeRedisVariant } from '../../../devkit/node-redis';

/** Both versions of node-redis, each with both protocols. */
export const ALL_VARIANTS: NodeRedisVariant[] = [
  { version: 5, resp: 2 },
  { version: 5, resp: 3 },
  { version: 6, resp: 2 },
  { version: 6, resp: 3 },
];

/** Returns the variants that a test runs on: the given ones, or all four with `NODE_REDIS=all`. */
export const variants = (...usual: NodeRedisVariant[]) =>
  process.env.NODE_REDIS === 'all' ? ALL_VARIANTS : usual;
