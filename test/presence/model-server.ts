// One application server of the model test, as a process that can be killed and paused.
import { RedisPubSub } from '../../src';
import { createPresence } from '../../src/presence';

const { connection, ttl, rooms, clockOffset } = JSON.parse(process.argv[2]!);
const realNow = Date.now;
Date.now = () => realNow() + clockOffset;

const presence = createPresence(new RedisPubSub({ connection, onEvent() {} }), { ttl });
const connections = new Map();
/** For each room, the latest members and the ids that `joined` and `left` add up to. */
const views = {};
let left: string[] = [];
let joining = 0;

async function watch(room: string) {
  for await (const result of presence.watch(room)) {
    const ids = new Set<string>(views[room]?.ids ?? result.members.map(({ id }) => id));
    for (const { id } of result.joined) ids.add(id);
    for (const { id } of result.left) ids.delete(id);
    left.push(...result.left.map(({ id }) => `${room} ${id}`));
    views[room] = { members: result.members, ids: [...ids].sort() };
  }
}

process.on('message', ({ type, key, room, id }: any) => {
  if (type === 'join') {
    connections.set(key, presence.watch(room, { as: { id, data: key } }));
    joining++;
    void connections
      .get(key)
      .ready()
      .then(() => joining--);
  } else if (type === 'leave') {
    void connections.get(key).return();
  } else {
    process.send!({ views, left, joining });
    left = [];
  }
});
process.on('disconnect', () => process.exit());
for (const room of rooms) void watch(room);
process.send!('started');
