/*
 * An entry's key and a tag's key are both hashes with a `version`. To invalidate is to delete the key. A version
 * is never used twice, so a key that was deleted, evicted or expired can't come back to make an old entry current.
 * The server's clock is in it because a client may send a command twice.
 *
 * A restart from a snapshot, or a failover, can bring a deleted key back. So each key also has a `server`: the
 * replication id under which its version was made. Redis takes a new id at every restart and promotion.
 *
 * The field `entry` is served for as long as its key lives. So a value that outlives its ttl, for
 * `staleWhileRevalidate`, is kept in `swrEntry`, and counts only while `entry` is empty. Its times are values of the
 * key's PTTL, which counts down on Redis's clock: it is stale from `staleAt`, and is due for a reload from `reloadAt`.
 */

/** How long the caller that reloads a stale entry has it to itself. After that, the next caller reloads it too. */
export const RELOAD_LEASE_MS = 5000;

/** What `CLAIM` does with a key. */
export enum Claim {
  /** Reads the entry. */
  Entry = 'e',
  /** Drops the entry, and with it the right of any load in progress to write one. */
  Reset = 'r',
  /** Keeps the tag alive for longer than the entries that depend on it. */
  Tag = 't',
}

/** How `CLAIM` checks the server on which it runs. */
export enum ServerCheck {
  /** Reads the replication id from `INFO`. */
  Identity = 'i',
  /** Refuses to answer from a replica. */
  Role = 'r',
}

/**
 * Gives each key's version, making one if there is none, and its entry. Then comes a digit for each key, which is 1
 * if the caller is to reload it. The last item is the replication id, or empty if that is unknown. ARGV: a random
 * seed, an entry's life, twice that, a `Claim` for each key, the `ServerCheck`s, and the caller's stale period.
 *
 * - Where the lease of a reload can't be written, as on a replica or at maxmemory, nobody is told to reload.
 * - A key of another type is replaced, and its entry given as unreadable.
 * - A key from another replication id is replaced. One that has none is trusted, and gets the present id.
 * - Redis checks maxmemory only at a script's first write, and a DEL passes, so there is none without need.
 * - Without `INFO`, a replica shows itself by refusing a write that changes nothing.
 * - ioredis-mock gives a missing field as a value that Lua counts as true, so types are tested. It takes a table
 *   for a list only if a constructor made it, which is why the reply is unpacked.
 */
export const CLAIM = `
local function text(value) return type(value) == 'string' and value end
local function number(value) return text(value) and tonumber(value) end
local function failure(value) return type(value) == 'table' and value.err end
local info = string.find(ARGV[5], '${ServerCheck.Identity}') and text(redis.pcall('INFO', 'replication'))
local server = info and string.match(info, 'master_replid:(%x+)')
local needsPrimary = string.find(ARGV[5], '${ServerCheck.Role}')
local onReplica = { err = 'READONLY The server is a replica, which may have missed an invalidation' }
if needsPrimary and info and string.find(info, 'role:slave', 1, true) then return onReplica end

local time = redis.call('TIME')
local fresh = ARGV[1] .. time[1] .. '.' .. time[2]
local reply, reloads = {}, ''
for i, key in ipairs(KEYS) do
  local claim = string.sub(ARGV[4], i, i)
  local held = redis.pcall('HMGET', key, 'version', 'entry', 'server', 'swrEntry', 'staleAt', 'reloadAt')
  local reload = '0'
  local version, entry, madeOn = text(held[1]), text(held[2]), text(held[3])
  local life = claim == '${Claim.Tag}' and ARGV[3] or ARGV[2]
  if not version or claim == '${Claim.Reset}' or (server and madeOn and madeOn ~= server) then
    if version or entry or failure(held) then redis.call('DEL', key) end
    version, entry = fresh, failure(held) and '?'
    if server then
      redis.call('HSET', key, 'version', version, 'server', server)
    else
      redis.call('HSET', key, 'version', version)
    end
    redis.call('PEXPIRE', key, life)
  else
    if server and not madeOn then redis.pcall('HSET', key, 'server', server) end
    if claim == '${Claim.Tag}' and redis.call('PTTL', key) < tonumber(ARGV[2]) then
      redis.call('PEXPIRE', key, life)
    end
    local staleAt, reloadAt = number(held[5]), number(held[6])
    if staleAt and reloadAt and (not entry or entry == '') then
      local left = redis.call('PTTL', key)
      if left >= 0 and staleAt - left < tonumber(ARGV[6]) then
        entry = text(held[4])
        local leaseEnd = tostring(left - ${RELOAD_LEASE_MS})
        if left <= reloadAt and not failure(redis.pcall('HSET', key, 'reloadAt', leaseEnd)) then reload = '1' end
      end
    end
  end
  reply[2 * i - 1], reply[2 * i] = version, entry or ''
  reloads = reloads .. reload
end

if needsPrimary and not info then
  local refusal = failure(redis.pcall('HSET', KEYS[1], 'version', reply[1]))
  if refusal and string.find(refusal, 'READONLY', 1, true) then return onReplica end
end
reply[#reply + 1] = reloads
reply[#reply + 1] = server or ''
return { unpack(reply) }`;

/**
 * Stores each entry whose key still has the version that was claimed. ARGV: the entries' life, what to add to
 * their versions, for each key that version and the entry, the stale period, and 1 for a reload. A reload doesn't
 * replace an entry that is fresher than its own, such as that of a caller which took over from it.
 */
export const STORE = `
local period, isReload = ARGV[2 * #KEYS + 3], ARGV[2 * #KEYS + 4] == '1'
local function holdsFresher(key)
  local held = redis.call('HMGET', key, 'entry', 'staleAt')
  local staleAt = held[1] == '' and tonumber(held[2]) or 0
  return redis.call('PTTL', key) - staleAt > tonumber(ARGV[1]) - tonumber(period)
end
for i, key in ipairs(KEYS) do
  local version, entry = ARGV[2 * i + 1], ARGV[2 * i + 2]
  if redis.pcall('HGET', key, 'version') == version and not (isReload and holdsFresher(key)) then
    if period == '0' then
      redis.call('HSET', key, 'version', version .. ARGV[2], 'entry', entry)
    else
      redis.call('HSET', key, 'version', version .. ARGV[2], 'entry', '', 'swrEntry', entry,
        'staleAt', period, 'reloadAt', period)
    end
    redis.call('PEXPIRE', key, ARGV[1])
  end
end`;

/** Writes each key, to show where a script's keys end up. They expire in case nobody deletes them. */
export const PROBE = `
for _, key in ipairs(KEYS) do
  redis.call('HSET', key, 'version', 'probe')
  redis.call('PEXPIRE', key, '10000')
end`;
