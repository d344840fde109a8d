import { setTimeout } from 'node:timers/promises';
import type { Contender } from '../harness/row';
import * as messages from '../workloads/message';
import type { Message } from '../workloads/message';
import type { OpenMqtt } from './engines';

const IN_FLIGHT = 200;
const WARM_UP_MS = 500;
// Under tsx each use of an import calls a getter, which would be measured along with every delivery.
const { check, message } = messages;

/**
 * Messages a second through `count` topics in turn, each with one iterator, which must get all of its messages once
 * and in order.
 */
export function rooms(open: OpenMqtt, count: number): Contender<{ brokerUrl: string }> {
  return async ({ servers, duration }) => {
    const topics = Array.from({ length: count }, (_, index) => `rooms/${index}/messages`);
    let granted = 0;
    let sent = 0;
    let completed = 0;
    let deadline = Infinity;
    let finish!: () => void;
    let fail!: (error: unknown) => void;
    const finished = new Promise<void>((resolve, reject) => {
      finish = resolve;
      fail = reject;
    });
    let onSubscribed!: () => void;
    const subscribed = new Promise<void>((resolve) => (onSubscribed = resolve));
    const engine = await open({
      brokerUrl: servers.brokerUrl,
      onMQTTSubscribe() {
        if (++granted === count) onSubscribed();
      },
    });

    function send(): void {
      const seq = sent++;
      engine.publish(topics[seq % count]!, message(seq))?.catch(fail);
    }

    async function read(source: AsyncIterator<Message>, expected: number): Promise<void> {
      for (let next; !(next = await source.next()).done; expected += count) {
        check(next.value, expected);
        completed++;
        if (performance.now() < deadline) send();
        else if (completed === sent) finish();
      }
    }

    topics.forEach((topic, index) => void read(engine.iterate(topic), index).catch(fail));
    await Promise.race([subscribed, finished]);

    for (let index = 0; index < IN_FLIGHT; index++) send();
    await Promise.race([setTimeout(WARM_UP_MS), finished]);
    const [start, before, cpuBefore] = [performance.now(), completed, process.cpuUsage()];
    deadline = start + duration;
    await finished;
    const seconds = (performance.now() - start) / 1000;
    const { user, system } = process.cpuUsage(cpuBefore);

    await engine.close();
    const counted = completed - before;
    return { value: counted / seconds, extras: { 'µs of CPU per message': (user + system) / counted } };
  };
}
