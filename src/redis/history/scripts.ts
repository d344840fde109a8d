// docs/formats.md describes what these store. Lua would print large numbers with an exponent, hence %d.
import { PAGE_LIMITS } from '../../durable/history';
import { Script } from '../script';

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
 * Stores a batch and publishes it. Redis doesn't roll a script back, so every check that can fail comes before the
 * first write. At maxmemory, it is the first XADD itself that fails.
 */
export const APPEND = new Script(`${HEAD}
local publish, channel, markers, writer, serial, maxLength, forgetAfter, longest, checks = unpack(ARGV, 3, 11)
local lastTime, seq, lastTag = string.match(head, '^(%d+)-(%d+)-(%w+)$')
local known = redis.call('HGET', state, writer)
if known and tonumber(string.match(known, '^%d+')) >= tonumber(serial) then return 0 end
-- A stream that outlived its hash still shows whose its last batch was, but not how large its bodies are.
if seq ~= '0' then
  if not known and lastTag == newTag then return 0 end
  largest = largest or ${PAGE_LIMITS.bytes}
end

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
elseif publish == 'SPUBLISH' then
  return redis.error_reply("ERR unknown command 'SPUBLISH'")
end

local time = string.format('%d', math.max(now, tonumber(lastTime)))
local link = lastTime .. '-' .. lastTag .. '-' .. newTag
local id
for index = 12, #ARGV do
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

redis.call(publish, markers, string.format('1 %s %s-%s ', head, id, newTag) .. checks)
for index = 12, #ARGV do redis.call(publish, channel, ARGV[index]) end
return 1
`);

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
