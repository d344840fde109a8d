import { cluster } from './cluster';
import { managed } from './managed';
import { sentinel } from './sentinel';
import { single } from './single';
import type { Purpose, Topology } from './topology';

/** Starts each topology, by its name on the command line. */
export const topologies: Record<string, (purpose: Purpose) => Promise<Topology>> = {
  single,
  managed,
  sentinel,
  cluster: (purpose) => cluster({ ...purpose, sharded: false }),
  sharded: (purpose) => cluster({ ...purpose, sharded: true }),
};
