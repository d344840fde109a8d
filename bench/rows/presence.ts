import type { Row } from '../harness/row';
import { arrivingCrowd, idleMembers } from '../workloads/presence';

/** What presence costs as rooms grow. A ratio of 1 means that the size makes no difference, and 0.5 twice the cost. */
export const presenceRows: Row[] = [
  {
    name: 'presence-idle',
    title: '10,000 idle members in 1,000 rooms on two servers, against 10 members',
    unit: 'Redis commands/s',
    lowerIsBetter: true,
    baseline: '10 members',
    must: 0.5,
    rounds: 3,
    contenders: { ours: idleMembers(10_000, 1000), '10 members': idleMembers(10, 1) },
  },
  {
    // If results grew with the square of the watchers, the ratio would be 0.25.
    name: 'presence-crowd',
    title: '1,000 watchers joining one room within a second, against 250',
    unit: 'results per watcher',
    lowerIsBetter: true,
    baseline: '250 watchers',
    must: 0.8,
    rounds: 3,
    contenders: { ours: arrivingCrowd(1000), '250 watchers': arrivingCrowd(250) },
  },
];
