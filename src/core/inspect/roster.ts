import { noop } from '../../util/promises';
import { RESERVED_PREFIX } from '../reserved-names';
import type { ScriptRunner } from '../script-runner';

/** A server that has died is listed as missing for this long. */
export const LEASE_MS = 60_000;

/** The key is a hash from each server's name to the end of its lease. Reading writes nothing, so a full Redis allows it. */
const SCRIPT = `
local key, action, server, lease = KEYS[1], ARGV[1], ARGV[2], ARGV[3]
if action == 'leave' then return redis.call('HDEL', key, server) end
local now = redis.call('TIME')[1] * 1000
if action == 'renew' then
  redis.call('HSET', key, server, string.format('%d', now + lease))
  redis.call('PEXPIRE', key, lease)
end
local entries, servers = redis.call('HGETALL', key), {}
for at = 1, #entries, 2 do
  local isCurrent = (tonumber(entries[at + 1]) or 0) > now
  if action == 'read' and isCurrent then table.insert(servers, entries[at]) end
  if action == 'renew' and not isCurrent then redis.call('HDEL', key, entries[at]) end
end
return servers
`;

/** The list in Redis of the servers that answer `inspect`. It tells an asker whom to wait for. */
export class ServerRoster {
  constructor(
    private readonly scripts: ScriptRunner,
    private readonly server: string,
  ) {}

  async read(isWanted: () => boolean): Promise<string[]> {
    return ((await this.run('read', isWanted)) as unknown[]).map(String);
  }

  renew(isWanted: () => boolean): Promise<unknown> {
    return this.run('renew', isWanted);
  }

  /** It is for an engine that is closing. If it fails, the lease runs out. */
  leave(): void {
    this.scripts.keepOpenFor(this.run('leave', () => true).catch(noop));
  }

  private run(action: 'read' | 'renew' | 'leave', isWanted: () => boolean): Promise<unknown> {
    const { scripts } = this;
    return scripts.run({
      source: SCRIPT,
      key: `${scripts.keyPrefix}${scripts.prefix}${RESERVED_PREFIX}{inspect}:1`,
      args: [action, this.server, String(LEASE_MS)],
      large: false,
      subject: 'inspect',
      isWanted,
    });
  }
}
