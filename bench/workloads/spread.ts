import { Redis } from 'ioredis';
import type { Workload } from '../engines';
import type { Address } from '../harness/row';
import { endAll, subscribed } from './iterators';
import { check, message, type Message } from './message';

const TOPICS = Array.from({ length: 60 }, (_, index) => `spread.${index}`);
const IN_FLIGHT = 100;
const WARM_UP_MS = 500;

/**
 * Messages a second through many topics of a Cluster, and what each costs a node. Every message must arrive once
 * on its topic. The order isn't checked, since the incumbent doesn't keep it there.
 */
export const spread: Workload<Address[]> = async (engine, { servers, duration }) => {
  const observers = servers.map((address) => new Redis(address));
  const unread = new Set<number>();
  let sent = 0;
  let deadline = 0;
  let finish!: () => void;
  let fail!: (error: unknown) => void;

  function send(): void {
    unread.add(sent);
    engine.publish(TOPICS[sent % TOPICS.length]!, message(sent++))?.catch(fail);
  }

  async function read(source: AsyncIterable<Message>, index: number): Promise<void> {
    for await (const received of source) {
      check(received, received.seq);
      const expected = received.seq % TOPICS.length === index && unread.delete(received.seq);
      if (!expected) throw new Error(`message ${received.seq} came twice, or on the wrong topic`);
      if (performance.now() < deadline) send();
      else if (unread.size === 0) finish();
    }
  }

  function run(ms: number): Promise<void> {
    return new Promise((resolve, reject) => {
      [finish, fail, deadline] = [resolve, reject, performance.now() + ms];
      for (let index = 0; index < IN_FLIGHT; index++) send();
    });
  }

  const sources = TOPICS.map((topic) => engine.iterate(topic));
  sources.forEach((source, index) => void read(source, index).catch((error: unknown) => fail(error)));
  for (const topic of TOPICS) await subscribed(engine, topic);
  await run(WARM_UP_MS);

  const [cpuBefore, sentBefore, start] = [await cpuSeconds(observers), sent, performance.now()];
  await run(duration);
  const count = sent - sentBefore;
  const value = count / ((performance.now() - start) / 1000);
  const cpuPerNode = ((await cpuSeconds(observers)) - cpuBefore) / servers.length;

  await endAll(sources);
  await Promise.all(observers.map((observer) => observer.quit()));
  return { value, extras: { 'µs of each node per message': (cpuPerNode * 1e6) / count } };
};

async function cpuSeconds(nodes: Redis[]): Promise<number> {
  const reports = await Promise.all(nodes.map((node) => node.info('cpu')));
  const times = [...reports.join('\n').matchAll(/^used_cpu_(?:sys|user):([\d.]+)/gm)];
  return times.reduce((sum, [, seconds]) => sum + Number(seconds), 0);
}
