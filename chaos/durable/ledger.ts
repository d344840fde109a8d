import type { RedisServer } from '../../devkit/redis-server';
import { type Message, now } from '../history';
import { asAdmin, EVICT_ALL } from '../topologies/unwell';

/** A message that was found in a stream. */
export interface Kept extends Message {
  streamId: string;
}

/** The schedule destroyed a topic's first `count` messages. */
export interface Cut {
  how: 'trim' | 'flush' | 'evict';
  count: number;
  at: number;
}

/** Everything that one topic's stream has held between faults, in its order. */
export interface Log {
  kept: Kept[];
  cuts: Cut[];
}

/** Reads and destroys in one step, so that no message is destroyed unread. */
const READ = `
local how, keep, seen, reply = ARGV[1], ARGV[2], cjson.decode(ARGV[3]), {}
for _, key in ipairs(redis.call('KEYS', '*:log:*')) do
  local topic = string.match(key, ':log:(.*)$')
  local entries = redis.call('XRANGE', key, seen[topic] and '(' .. seen[topic] or '-', '+')
  if how == 'trim' then redis.call('XTRIM', key, 'MAXLEN', keep) end
  reply[#reply + 1] = { topic, entries, (how == 'flush' or how == 'evict') and 0 or redis.call('XLEN', key) }
end
if how == 'flush' then redis.call('FLUSHALL') end
return reply
`;

type Reply = [topic: string, entries: [id: string, fields: string[]][], left: number][];

/** What Redis kept, read from its streams without the library. Redis must be whole at each call. */
export class Ledger {
  readonly logs: Log[];
  /** By topic, the last id that was read. */
  readonly #seen = new Map<string, string>();

  constructor(
    private readonly servers: RedisServer[],
    private readonly topics: string[],
  ) {
    this.logs = topics.map(() => ({ kept: [], cuts: [] }));
  }

  /**
   * Notes what is new on every master. With `how`, it then trims each stream to `keep` entries, flushes, or
   * sets a `maxmemory` that evicts every key, which the caller must lift.
   */
  async read(how?: Cut['how'], keep = 0): Promise<void> {
    for (const server of this.servers) {
      if ((await server.call<[string]>('ROLE'))[0] !== 'master') continue;
      const at = now();
      const seen = JSON.stringify(Object.fromEntries(this.#seen));
      for (const [topic, entries, left] of await readStreams(server, how, keep, seen)) {
        const { kept, cuts } = this.logs[this.topics.indexOf(topic)]!;
        for (const [streamId, fields] of entries) {
          kept.push({ ...(JSON.parse(fields[fields.indexOf('body') + 1]!) as Message), streamId });
          this.#seen.set(topic, streamId);
        }
        if (how) cuts.push({ how, count: kept.length - left, at });
        if (how && how !== 'trim') this.#seen.delete(topic);
      }
    }
  }
}

function readStreams(
  server: RedisServer,
  how: Cut['how'] | undefined,
  keep: number,
  seen: string,
): Promise<Reply> {
  return asAdmin(server, async (admin) => {
    const transaction = admin.multi().eval(READ, 0, how ?? '', keep, seen);
    // A script may not change settings, but a transaction keeps other clients out just as well.
    if (how === 'evict') transaction.call('CONFIG', 'SET', ...EVICT_ALL);
    const results = (await transaction.exec())!;
    for (const [error] of results) if (error) throw error;
    return results[0]![1] as Reply;
  });
}
