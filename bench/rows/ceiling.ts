import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { findRedisTool } from '../../devkit/programs';
import type { Row } from '../harness/row';
import { message } from '../workloads/message';

/** What Redis itself can take on one connection, with no Node and no subscriber in the way. */
export const ceilingRow: Row = {
  name: 'ceiling',
  title: 'the ceiling, `PUBLISH` in pipelines of 100, no subscriber',
  unit: 'publishes/s',
  baseline: 'redis-benchmark',
  rounds: 3,
  contenders: {
    async 'redis-benchmark'({ servers: { host, port }, warmUp }) {
      const requests = warmUp ? 50_000 : 500_000;
      const { stdout } = await promisify(execFile)(
        await findRedisTool('redis-benchmark'),
        [
          ...`-h ${host} -p ${port} -c 1 -P 100 -n ${requests} -q PUBLISH ceiling`.split(' '),
          JSON.stringify(message(0)),
        ],
        { timeout: 20_000 },
      );
      const rate = /([\d.]+) requests per second/.exec(stdout)?.[1];
      if (rate === undefined) throw new Error(`redis-benchmark printed no rate: ${stdout}`);
      return { value: Number(rate) };
    },
  },
};
