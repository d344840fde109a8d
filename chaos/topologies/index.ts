import { cluster } from './cluster';
import { sentinel } from './sentinel';
import { single } from './single';
import type { Topology } from './topology';

/** Starts each topology, by its name on the command line. */
export const topologies: Record<string, () => Promise<Topology>> = {
  single,
  sentinel,
  cluster: () => cluster({ sharded: false }),
  sharded: () => cluster({ sharded: true }),
};
