import type { Redis } from 'ioredis';
import type { Body } from '../core/delivery';
import type { HealthProblemCode } from '../core/health';
import { createPresence } from '../presence/create-presence';
import type { RedisPubSub } from '../redis-pubsub';
import { slotOf } from '../redis/pool/slots';
import type { RedisTransport } from '../redis/transport';
import { accessTo } from '../subscription/engine-access';
import { type Arguments, UsageError } from './arguments';
import { withEngine } from './connect';
import { print, printTable } from './output';

/** The features that keep a history, and what messages call them. */
const HISTORIES = new Map([
  ['durable', 'durable topics'],
  ['ids', 'publish ids'],
  ['revocations', 'revocations'],
  ['live', 'invalidations'],
]);
const UNKNOWN = 'unknown';

interface Problem {
  code: HealthProblemCode | 'EVICTION' | 'NO_PERSISTENCE';
  message: string;
}

/** What a master says of itself. */
type MasterFacts = Record<'address' | 'version' | 'eviction' | 'persistence', string>;

/** Runs `health` as an engine with the named features would, and checks each master's settings against them. */
export async function doctor(args: Arguments): Promise<boolean> {
  const features = args.features?.split(/[\s,]+/).filter(Boolean) ?? [];
  if (!features.every((name) => HISTORIES.has(name) || name === 'presence'))
    throw new UsageError(`--features takes ${[...HISTORIES.keys()].join(', ')} and presence`);
  if (!/^\d{1,4}$/.test(args.replicas ?? '0')) throw new UsageError('--replicas takes a whole number');
  const replicas = Number(args.replicas ?? 0);
  if (replicas > 0) features.push('durable');

  const options = replicas > 0 ? { durable: { topics: [], replicas } } : {};
  const { problems, servers } = await withEngine(args, options, (pubsub) => examine(pubsub, args, features));
  for (const server of servers) problems.push(...judge(server, args, features));
  const ok = problems.length === 0;
  if (args.json) {
    print(JSON.stringify({ ok, problems, servers }));
    return ok;
  }
  printTable(servers);
  for (const { code, message } of problems) print(`${code}: ${message}`);
  if (ok) print(`No problem was found with ${['plain topics', ...new Set(features)].join(', ')}.`);
  return ok;
}

async function examine(pubsub: RedisPubSub, args: Arguments, features: string[]) {
  const { hub } = accessTo(pubsub);
  const transport = hub.transport as RedisTransport;
  const { prober } = transport;
  // Using these features would write to the application's own histories.
  for (const [name, feature] of HISTORIES)
    if (features.includes(name)) hub.health.watch(feature, () => transport.probeHistory(name === 'ids'));
  if (features.includes('presence')) createPresence(pubsub);
  const problems: Problem[] = (await pubsub.health()).problems;

  const servers = new Map<string, MasterFacts>();
  // These are the commands that an engine needs and that a round trip can do without.
  const commands = [['info'], ['ping'], ...(args.cluster ? [['asking']] : [])];
  if (features.length > 0) commands.push(['eval', 'return 1', '1']);
  commands.push([args.sharded ? 'sunsubscribe' : 'unsubscribe']);
  const found = await prober.onEachMaster((topic) => {
    const channel = (args.prefix ?? '') + topic;
    const stored = transport.namesOf(topic).log;
    return prober.attempt(async (trip) => {
      for (const [name = '', ...rest] of commands) {
        const key = name.endsWith('subscribe') ? channel : stored;
        if (name === 'eval' || key === channel) rest.push(key);
        const reply = await trip.run({ key, command: () => [name, rest] }).catch((error: Error) => {
          // A managed service may have removed INFO.
          if (name === 'info' && error.message.startsWith('ERR')) return '';
          throw error;
        });
        if (name !== 'info') continue;
        const address = transport.clients.publisher.adapter.slots?.owners[slotOf(key)] ?? serverOf(pubsub);
        servers.set(address, describe(address, (reply as Body).toString()));
      }
    });
  });
  problems.push(...found.filter(({ code }) => !problems.some((problem) => problem.code === code)));
  return { problems, servers: [...servers.values()].sort((a, b) => a.address.localeCompare(b.address)) };
}

function serverOf(pubsub: RedisPubSub): string {
  const { stream, options } = pubsub.getPublisher() as Redis;
  return options.path ?? `${stream.remoteAddress}:${stream.remotePort}`;
}

/** INFO has all that is needed, whereas most managed services forbid CONFIG. */
function describe(address: string, info: string): MasterFacts {
  const field = (name: string): string | undefined => new RegExp(`^${name}:(\\S+)`, 'm').exec(info)?.[1];
  const appendOnly = field('aof_enabled');
  return {
    address,
    version: field('valkey_version') ?? field('redis_version') ?? UNKNOWN,
    eviction: field('maxmemory') === '0' ? 'noeviction' : (field('maxmemory_policy') ?? UNKNOWN),
    persistence: appendOnly === undefined ? UNKNOWN : `appendonly ${appendOnly === '1' ? 'yes' : 'no'}`,
  };
}

function* judge(
  { address, eviction, persistence }: MasterFacts,
  args: Arguments,
  features: string[],
): Iterable<Problem> {
  if (features.length > 0 && eviction !== 'noeviction' && eviction !== UNKNOWN) {
    const message = `Redis at ${address} evicts keys by ${eviction}, which loses history and presence. Set maxmemory-policy to noeviction.`;
    yield { code: 'EVICTION', message };
  }
  // Presence and live queries rebuild what they need after a restart.
  const needsDisk =
    features.some((name) => name !== 'presence' && name !== 'live') && !args['no-persistence'];
  if (needsDisk && persistence === 'appendonly no') {
    const message = `Redis at ${address} loses history when it restarts. Set appendonly to yes, or accept that with --no-persistence.`;
    yield { code: 'NO_PERSISTENCE', message };
  }
}
