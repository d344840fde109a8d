import { setTimeout } from 'node:timers/promises';
import type { Workload } from '../engines';
import { endAll, subscribed } from './iterators';
import * as messages from './message';
import type { Message } from './message';

const TOPIC = 'stream';
/** The warm-up isn't counted. When the last sample's engine is collected, V8 drops the code optimised for it. */
const WARM_UP_MS = 500;
// Under tsx each use of an import calls a getter, which would be measured along with every delivery.
const { check, message } = messages;

interface Shape {
  iterators: number;
  /** Messages published and not yet read by all they are meant for. Yoga's `publish` has no reply to count. */
  inFlight: number;
  /** Each iterator has a room of its own, and each message is for one room. */
  filtered?: boolean;
  /** Count each message once per iterator, whether that delivers it or filters it out. */
  perIterator?: boolean;
}

/** Messages a second through one topic. Every iterator must get all of its messages, once and in order. */
export function stream({ iterators, inFlight, filtered, perIterator }: Shape): Workload<unknown> {
  return async (engine, { duration }) => {
    const rooms = Array.from({ length: filtered ? iterators : 1 }, (_, index) => `room-${index}`);
    const readersPerMessage = filtered ? 1 : iterators;
    const reads = new Uint32Array(inFlight);
    let sent = 0;
    let completed = 0;
    let deadline = Infinity;
    let finish!: () => void;
    let fail!: (error: unknown) => void;
    const finished = new Promise<void>((resolve, reject) => {
      finish = resolve;
      fail = reject;
    });

    function send(): void {
      const seq = sent++;
      engine.publish(TOPIC, message(seq, rooms[seq % rooms.length]))?.catch(fail);
    }

    function complete(): void {
      completed++;
      if (performance.now() < deadline) send();
      else if (completed === sent) finish();
    }

    async function read(source: AsyncIterable<Message>, first: number): Promise<void> {
      let expected = first;
      for await (const received of source) {
        check(received, expected);
        const slot = expected % inFlight;
        expected += rooms.length;
        if (++reads[slot]! === readersPerMessage) {
          reads[slot] = 0;
          complete();
        }
      }
    }

    const sources: AsyncIterator<Message>[] = [];
    for (let index = 0; index < iterators; index++) {
      const source = filtered ? await engine.iterateRoom(TOPIC, rooms[index]!) : engine.iterate(TOPIC);
      sources.push(source[Symbol.asyncIterator]());
      read(source, filtered ? index : 0).catch(fail);
    }
    await subscribed(engine, TOPIC);

    for (let index = 0; index < inFlight; index++) send();
    await Promise.race([setTimeout(WARM_UP_MS), finished]);
    const [start, before] = [performance.now(), completed];
    deadline = start + duration;
    await finished;
    const seconds = (performance.now() - start) / 1000;

    await endAll(sources);
    return { value: ((completed - before) * (perIterator ? iterators : 1)) / seconds };
  };
}
