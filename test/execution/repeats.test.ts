import { expect, test } from 'vitest';
import { range } from '../support/messages';
import { read, rig, take } from './rig';

let latest: unknown;

test.each([
  ['is on the same topic twice', (pubsub) => pubsub.asyncIterator(['items', 'items']), 2],
  ['yields it from initial', (pubsub) => pubsub.asyncIterator('other', { initial: () => [latest] }), 1],
])(
  "a subscriber that %s doesn't stop those who read an event later from sharing it",
  async (_, odd, reads) => {
    const { pubsub, open, openMany, publish, send, counts } = rig({
      source: (pubsub, _, context) => (context.odd ? odd(pubsub) : pubsub.asyncIterator('items')),
    });
    await pubsub.subscribe('items', (payload) => (latest = payload));
    const others = await openMany(20);
    await send(others);
    const stream = await open(undefined, { odd: true, scope: 'its own' });
    const early = reads === 2 ? take(stream, reads) : undefined;
    await publish({ id: 2 });
    await (early ?? take(stream, reads));

    const before = counts.executions;
    expect(await Promise.all(others.map(read))).toEqual(range(20).map(() => ({ data: { item: { id: 2 } } })));
    expect(counts.executions - before).toBe(1);
  },
);
