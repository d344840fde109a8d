// src/FORMATS.md describes what these store. Lua would print large numbers with an exponent, hence %d.
import { PAGE_LIMITS } from '../../durable/history';
import { AFTER_LOSS_TAG } from '../../durable/position';
import { Script } from '../script';
import { CHECKSUM_LENGTH } from './markers';

/** One batch removes at most this many expired ids. That is more than it adds, and too few to stall Redis. */
const MAX_IDS_REMOVED = 2000;

/**
 * The start of both scripts. It sets `head` to the newest position. A topic without a history gets a new starting
 * position, which isn't stored yet.
 */
const HEAD = `
local log, state, newTag, ttl = KEYS[1], KEYS[2], ARGV[1], ARGV[2]
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local oldest = string.format('%d', math.max(0, now - ttl))
local stored, largest = unpack(redis.call('HMGET', state, 'head', 'largest'))
local head = stored
if not head then
  -- The hash may have been evicted alone.
  local last = redis.call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1]
  head = last and last[1] .. '-' .. string.match(last[2][2], '%w+$') or string.format('%d-0-%s', now, newTag)
end
`;

/**
 * Takes the messages whose id is known out of the batch, with their checksums. The bodies are followed by one argument
 * for each, which is `=<id>` or empty, and then by the window. It leaves the new ids in `added`, as ZADD takes them.
 */
const DROP_REPEATS = `
local ids, count = KEYS[3], (#ARGV - 13) / 2
local expiry = string.format('%d', now + ARGV[#ARGV])
local expiries = redis.call('ZMSCORE', ids, unpack(ARGV, 13 + count, #ARGV - 1))
local added, seen, keptChecks = {}, {}, {}
last = 12
for index = 1, count do
  local id = ARGV[12 + count + index]
  if id == '' or not (seen[id] or (expiries[index] and tonumber(expiries[index]) > now)) then
    last = last + 1
    ARGV[last] = ARGV[12 + index]
    if checks ~= '' then
      keptChecks[last - 12] = string.sub(checks, (index - 1) * ${CHECKSUM_LENGTH} + 1, index * ${CHECKSUM_LENGTH})
    end
    if id ~= '' then
      local size = #added
      seen[id], added[size + 1], added[size + 2] = true, expiry, id
    end
  end
end
if last == 12 then return alreadyStored() end
checks = table.concat(keptChecks)
-- These two change nothing. They fail now if the ACL lacks them, also on Redis 6.2, which can't be asked.
redis.call('ZADD', ids, 'XX', 0, '')
redis.call('ZREMRANGEBYRANK', ids, 1, 0)
local expired = math.min(redis.call('ZCOUNT', ids, '-inf', string.format('%d', now)), ${MAX_IDS_REMOVED})
local latest = redis.call('ZRANGE', ids, -1, -1, 'WITHSCORES')[2]
`;

/**
 * Records the new ids. The set must never become empty on the way, because while its slot is migrating, a script
 * can't create it again. It lives as long as its latest id, which may be from a server with a longer window.
 */
const RECORD_IDS = `
if #added > 0 then
  local renewed = #added / 2 - redis.call('ZADD', ids, unpack(added))
  if expired > renewed then redis.call('ZREMRANGEBYRANK', ids, 0, expired - renewed - 1) end
  redis.call('PEXPIRE', ids, string.format('%d', math.max(tonumber(expiry), tonumber(latest or 0)) - now))
end
`;

/** Makes held ids expire one window from now, and the set with its latest id. The window comes before the ids. */
export const RELEASE_IDS = new Script(`
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local expiry, members = string.format('%d', now + ARGV[1]), {}
for index = 2, #ARGV do members[2 * index - 3], members[2 * index - 2] = expiry, '=' .. ARGV[index] end
redis.call('ZADD', KEYS[1], 'XX', unpack(members))
local latest = redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2]
if latest then redis.call('PEXPIRE', KEYS[1], string.format('%d', latest - now)) end
`);

/**
 * WAIT covers only what its own connection has written. So a batch that has nothing to store writes all the same,
 * and a replica that has this write also has the original, which came before it.
 */
const WRITE_FOR_WAIT = `
  redis.call('HSET', state, 'waited', newTag)
  redis.call('PEXPIRE', state, ttl)
`;

/** What a batch needs beyond being stored. */
interface AppendFeatures {
  /** Some of its messages have an id. */
  readonly ids: boolean;
  /** WAIT will follow it. */
  readonly replicas: boolean;
}

const appendScripts: Script[] = [];

/**
 * Returns the script that stores a batch and publishes it. Redis doesn't roll a script back, so every check that can
 * fail comes before the first write. At maxmemory, it is the first write itself that fails. The script returns the
 * number of the batch's last message, or 0 if there was nothing to store.
 */
export function appendScript(features: AppendFeatures): Script {
  const variant = Number(features.ids) + 2 * Number(features.replicas);
  return (appendScripts[variant] ??= new Script(appendSource(features)));
}

const appendSource = ({ ids, replicas }: AppendFeatures): string => `${HEAD}
local publish, channel, markers, writer, serial, maxLength, forgetAfter, longest, reached, checks = unpack(ARGV, 3, 12)
local lastTime, seq, lastTag = string.match(head, '^(%d+)-(%d+)-(%w+)$')
local function alreadyStored() ${replicas ? WRITE_FOR_WAIT : ''} return 0 end
local known = redis.call('HGET', state, writer)
if known and tonumber(string.match(known, '^%d+')) >= tonumber(serial) then return alreadyStored() end
-- A stream that outlived its hash still shows whose its last batch was, but not how large its bodies are.
if seq ~= '0' then
  if not known and lastTag == newTag then return alreadyStored() end
  largest = largest or ${PAGE_LIMITS.bytes}
end

-- The bodies are the arguments from the thirteenth to this one.
local last = #ARGV
${ids ? DROP_REPEATS : ''}
-- For every batch, since an ACL can change under a connection.
if redis.acl_check_cmd then
  for _, command in ipairs({
    { publish, channel, '' }, { publish, markers, '' }, { 'HSET', state, 'head', '' }, { 'HDEL', state, 'head' },
    { 'HGETALL', state }, { 'PEXPIRE', log, ttl }, { 'XTRIM', log, 'MAXLEN', maxLength },
  }) do
    if not redis.acl_check_cmd(unpack(command)) then
      return redis.error_reply('NOPERM this user may not run ' .. command[1] .. ' for a durable topic')
    end
  end
elseif publish == 'SPUBLISH' and lacks(publish) then
  return redis.error_reply("ERR unknown command 'SPUBLISH'")
end

local time = string.format('%d', math.max(now, tonumber(lastTime)))
if tonumber(seq) < tonumber(reached) then newTag = '${AFTER_LOSS_TAG}' end
local link = lastTime .. '-' .. lastTag .. '-' .. newTag
local id
for index = 13, last do
  seq = seq + 1
  id = string.format('%s-%d', time, seq)
  redis.call('XADD', log, id, 'v1', link, 'body', ARGV[index])
  link = newTag
end
redis.call('PEXPIRE', log, ttl)
if not known then
  local fields = redis.call('HGETALL', state)
  for index = 1, #fields, 2 do
    local at = string.match(fields[index + 1], ' (%d+)$')
    if at and now - at > tonumber(forgetAfter) then redis.call('HDEL', state, fields[index]) end
  end
end
largest = string.format('%d', math.max(tonumber(largest or 0), tonumber(longest)))
redis.call('HSET', state, 'head', id .. '-' .. newTag, 'largest', largest, writer, string.format('%s %d', serial, now))
redis.call('PEXPIRE', state, ttl)
redis.call('XTRIM', log, 'MAXLEN', maxLength)
redis.call('XTRIM', log, 'MINID', oldest)
${ids ? RECORD_IDS : ''}
redis.call(publish, markers, string.format('1 %s %s-%s ', head, id, newTag) .. checks)
for index = 13, last do redis.call(publish, channel, ARGV[index]) end
return seq
`;

/**
 * Returns the newest position, and then the id, tag field and body of each entry of one page. If it is given a
 * channel, it also publishes an empty marker there.
 */
export const READ = new Script(`${HEAD}
if not stored then redis.call('HSET', state, 'head', head) end
redis.call('PEXPIRE', state, ttl)
local reply, after, bytes = { head }, ARGV[3], 0
if ARGV[4] then redis.pcall(ARGV[5], ARGV[4], '1') end
if after == '' then return reply end

redis.call('XTRIM', log, 'MINID', oldest)
-- XRANGE can't stop at a size, so it takes as many at a time as are sure to be small.
local step = math.max(1, math.min(${PAGE_LIMITS.entries}, math.floor(${PAGE_LIMITS.bytes} / (1 + (largest or ${PAGE_LIMITS.bytes})))))
repeat
  local entries = redis.call('XRANGE', log, '(' .. after, '+', 'COUNT', step)
  for _, entry in ipairs(entries) do
    after, bytes = entry[1], bytes + #entry[2][4]
    local size = #reply
    reply[size + 1], reply[size + 2], reply[size + 3] = after, entry[2][2], entry[2][4]
  end
until #entries < step or #reply > 3 * ${PAGE_LIMITS.entries} or bytes >= ${PAGE_LIMITS.bytes}
return reply
`);
