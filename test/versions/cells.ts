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

/** The lowest version of each major that a library's range allows. */
export function floorsOf(name: string): string[] {
  return RANGES[name]!.split(' || ').map((range) => {
    if (!/^\^\d+\.\d+\.\d+$/.test(range)) throw new Error(`${name} has "${range}" where ^x.y.z is expected`);
    return range.slice(1);
  });
}

/** The tests import both majors of ioredis, so the later one has an alias. */
export const packageOf = (name: string) => (name === 'ioredis6' ? 'ioredis' : name);

const locked = (name: string): string => read('node_modules', name, 'package.json').version;
const allLocked = (...names: string[]) => Object.fromEntries(names.map((name) => [name, locked(name)]));

const floors = {
  ...Object.fromEntries(Object.keys(RANGES).map((name) => [name, floorsOf(name)[0]!])),
  ioredis6: floorsOf('ioredis')[1]!,
};
const current = allLocked(...Object.keys(RANGES), 'ioredis6');

// These load graphql themselves, and must get the cell's copy.
const companions = allLocked('@envelop/core', 'graphql-jit', 'graphql-yoga');

const within = (folder: string, ...files: string[]) => files.map((file) => `${folder}/${file}`);

const GRAPHQL = [
  'execution/*',
  'jit/subscriptions',
  'graphql-ws/any-version',
  ...within('loaders', 'loader-sets', 'share', 'by-arguments'),
];

export const CELLS: Cell[] = [
  {
    name: 'oldest',
    node: Number(/\d+/.exec(manifest.engines.node)![0]),
    server: 'redis-6.2',
    libraries: { ...floors, ...companions },
    tests: [
      ...within('contract', 'ioredis5', 'ioredis5-cluster', 'ioredis6', 'mqtt'),
      ...within('redis/faults', 'gaps', 'publishing', 'heartbeat', 'sentinel'),
      ...within('mqtt', 'clients', 'qos', 'refusals'),
      'drop-in/programs',
      'client/resume',
      ...GRAPHQL,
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
      ...within('contract', 'ioredis5', 'sharded-cluster'),
      ...within('redis/faults', 'access', 'gaps', 'cluster', 'sharded'),
      'execution/*',
      'jit/subscriptions',
      ...within('graphql-ws', 'any-version', 'sharing'),
      'client/*',
    ],
  },
  {
    name: 'newest',
    node: 24,
    server: 'redis-8',
    libraries: { ...current, ...companions, graphql: locked('graphql17') },
    tests: [
      ...within('contract', 'ioredis5-cluster', 'ioredis6', 'mqtt'),
      ...within('redis/faults', 'gaps', 'publishing'),
      'graphql-ws/*',
      ...GRAPHQL,
    ],
  },
];
