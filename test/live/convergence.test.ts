// Whatever is written, and whenever viewers come and go, each ends on what graphql gives for its own context.
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { graphql } from 'graphql';
import { expect, test } from 'vitest';
import { MemoryPubSub } from '../../src';
import { createLive } from '../../src/live';
import { type MemorySocket, serveInMemory } from '../server/memory-transport';
import { schemaOf } from './rig';

const QUERIES = [
  'query @live { issues { title } }',
  'query @live { issues { title note { text } } }',
  'query @live { issues { title note { text } team { text } } }',
  'query @live { mine { text } issues { title } }',
];
const small = fc.nat(3);
const aStep = fc.tuple(
  fc.constantFrom('join', 'join', 'leave', 'stall', 'wait', 'Issue', 'Note', 'Note', 'order'),
  small,
  small,
);

async function play(steps: [string, number, number][], delays: number[], preferred: number) {
  const pubsub = new MemoryPubSub();
  const live = createLive(pubsub, { throttle: 0 });
  const versions = new Map<string, number>();
  const versionOf = (tag: string) => versions.get(tag) ?? 0;
  let reads = 0;
  async function slowly(value: unknown) {
    for (let turns = delays[reads++ % delays.length]!; turns > 0; turns--) await nextTurn();
    return value;
  }
  const note = (id: string) => slowly({ id, text: `${id} ${versionOf(`Note:${id}`)}` });
  const schema = schemaOf(
    'type Note { id: ID text: String } type Issue { id: ID title: Int note: Note team: Note } type Query { issues: [Issue] mine: Note }',
    {
      Query: {
        issues(_, _args, _context, info) {
          live.track(info, 'order');
          const ids = [0, 1].map((offset) => (versionOf('order') + offset) % 4);
          return slowly(ids.map((id) => ({ id, title: 100 * id + versionOf(`Issue:${id}`) })));
        },
        mine: (_, _args, { user }) => note(`${user}.0`),
      },
      Issue: {
        note: ({ id }, _args, { user }) => note(`${user}.${id}`),
        team: ({ id }, _args, { team }) => note(`${team}.${id}`),
      },
    },
  );
  const contextOf = (user: number) => ({ user, team: user % 2 });
  const { server, request } = serveInMemory({
    schema,
    live,
    scope: () => 1,
    context: ({ extra }) => contextOf(extra.user),
  });
  const viewers: { socket: MemorySocket; query: string; user: number }[] = [];
  try {
    for (const [action, a, b] of steps) {
      if (action === 'join') {
        const query = QUERIES[b === 0 ? a : preferred]!;
        viewers.push({ socket: await request({ query }, { user: a }), query, user: a });
      } else if (action === 'leave') viewers.splice(a, b === 0 ? 1 : 0)[0]?.socket.terminate();
      else if (action === 'stall') Object.assign(viewers[a]?.socket ?? {}, { isStalled: true });
      else if (action === 'wait') for (let turns = 0; turns <= 4 * a + b; turns++) await nextTurn();
      else {
        const tag = action === 'order' ? action : action === 'Issue' ? `Issue:${a}` : `Note:${a}.${b}`;
        versions.set(tag, versionOf(tag) + 1);
        await live.invalidate(tag);
      }
    }
    for (const { socket, query, user } of viewers) {
      socket.isStalled = false;
      socket.flush();
      const fresh = JSON.stringify(await graphql({ schema, source: query, contextValue: contextOf(user) }));
      await expect.poll(() => socket.messages.at(-1), { interval: 1, timeout: 5000 }).toBe(`next ${fresh}`);
      expect(socket.messages.filter((message, index) => message === socket.messages[index - 1])).toEqual([]);
    }
  } finally {
    await server.dispose();
    await pubsub.close();
  }
}

test('every viewer ends on a fresh result, and never gets one twice in a row', async () => {
  const steps = fc.array(aStep, { minLength: 40, maxLength: 90 });
  const property = fc.asyncProperty(steps, fc.array(small, { minLength: 1 }), small, play);
  await fc.assert(property, { seed: 23, numRuns: 25, endOnFailure: true });
});
