import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../devkit/run';
import type { Server } from './servers';

/** One combination of versions, and the ordinary test files that must pass on it. */
export interface Cell {
  name: string;
  /** The major version. */
  node: number;
  server: Server;
  /** Exact versions, by the name that the tests import. Any other library is the checkout's. */
  libraries: Record<string, string>;
  /** Files below `test/`, without `.test.ts`. Each may hold one `*`. */
  tests: string[];
}

const read = (...path: string[]) => JSON.parse(readFileSync(join(ROOT, ...path), 'utf8'));
const manifest = read('package.json');

/** The ranges that package.json promises. */
export const RANGES: Record<string, string> = { ...manifest.dependencies, ...manifest.peerDependencies };

/**
 * Where a range is wider than what the cells run. These ranges are wide so that npm doesn't refuse an application that
 * has an older version for its own use. test/package/older-peers.test.ts installs beside those.
 */
const NARROWED: Record<string, string> = {
  graphql: RANGES.graphql!.replace(/^\^15\S+ \|\| /, ''),
  redis: '^5.9.0 || ^6.0.0',
};

/** The lowest version of each major of a library that every part of the package works with. */
export function floorsOf(name: string): string[] {
  return (NARROWED[name] ?? RANGES[name]!).split(' || ').map((range) => {
    if (!/^\^\d+\.\d+\.\d+$/.test(range)) throw new Error(`${name} has "${range}" where ^x.y.z is expected`);
    return range.slice(1);
  });
}

/** The tests import two majors of each Redis client, so one of the two has an alias. */
export const packageOf = (name: string) => ({ ioredis6: 'ioredis', redis5: 'redis' })[name] ?? name;

const locked = (name: string): string => read('node_modules', name, 'package.json').version;
const allLocked = (...names: string[]) => Object.fromEntries(names.map((name) => [name, locked(name)]));

const floors = {
  ...Object.fromEntries(
    Object.keys(RANGES)
      .filter((name) => name !== 'redis')
      .map((name) => [name, floorsOf(name)[0]!]),
  ),
  ioredis6: floorsOf('ioredis')[1]!,
};
const nodeRedisFloors = { redis5: floorsOf('redis')[0]!, redis: floorsOf('redis')[1]! };

// These load graphql themselves, and must get the cell's copy.
const companions = allLocked('@envelop/core', 'graphql-jit', 'graphql-yoga');

const within = (folder: string, ...files: string[]) => files.map((file) => `${folder}/${file}`);

const EXECUTION = within(
  'execution',
  'async-context',
  'documents',
  'fields',
  'fields-property',
  'operations',
  'results',
  'sharing',
  'stream',
);
const LOADERS = within('loaders', 'loader-sets', 'share', 'by-arguments');

// Other suites run everything on Redis 8 with the lockfile's libraries, so a cell runs what its own versions can change.
export const CELLS: Cell[] = [
  {
    name: 'oldest',
    node: Number(/\d+/.exec(manifest.engines.node)![0]),
    server: 'redis-6.2',
    libraries: { ...floors, ...companions },
    tests: [
      ...within('contract', 'ioredis5', 'ioredis5-cluster', 'mqtt'),
      ...within('redis/faults', 'gaps', 'publishing', 'heartbeat', 'sentinel'),
      ...within('mqtt', 'clients', 'qos', 'refusals'),
      ...within('postgres', 'migrate', 'relay'),
      'drop-in/programs',
      'client/resume',
      ...EXECUTION,
      ...within('jit', 'differential', 'subscriptions'),
      'graphql-ws/any-version',
      ...LOADERS,
    ],
  },
  // What the oldest cell has no room for: sharded channels, and the floors of the later majors.
  {
    name: 'valkey',
    node: 24,
    server: 'valkey',
    libraries: {
      ...floors,
      ...companions,
      graphql: floorsOf('graphql')[1]!,
      'graphql-ws': floorsOf('graphql-ws')[1]!,
      'graphql-subscriptions': floorsOf('graphql-subscriptions')[1]!,
    },
    tests: [
      ...within('combinations', 'ioredis6', 'sharded-cluster'),
      ...within('redis/faults', 'access', 'cluster', 'sharded'),
      ...EXECUTION,
      'jit/subscriptions',
      'graphql-ws/any-version',
      'util/async-context',
      'versions/tracing',
    ],
  },
  // The Node and the Redis that lie between the others, with the newest graphql and the floors of node-redis.
  {
    name: 'middle',
    node: 22,
    server: 'redis-7',
    libraries: {
      ...allLocked('ioredis', 'ioredis6', 'dataloader', 'graphql-ws'),
      ...companions,
      ...nodeRedisFloors,
      graphql: locked('graphql17'),
    },
    tests: [
      'contract/node-redis',
      'versions/tls-redis',
      'presence/single',
      'redis/faults/revocation',
      ...EXECUTION,
      ...within('jit', 'differential', 'subscriptions'),
      ...within('graphql-ws', 'any-version', 'documents', 'hooks'),
      ...within('live', 'tags', 'sharing', 'convergence'),
      'util/async-context',
      ...LOADERS,
    ],
  },
];
