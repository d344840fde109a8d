/*
 * An entry's key and a tag's key are both hashes with a `version`. To invalidate is to delete the key. A version
 * is never used twice, so a key that was deleted, evicted or expired can't come back to make an old entry current.
 * The server's clock is in it because a client may send a command twice.
 */

/** What `CLAIM` does with a key. */
export enum Claim {
  /** Reads the entry. */
  Entry = 'e',
  /** Drops the entry, and with it the right of any load in progress to write one. */
  Reset = 'r',
  /** Keeps the tag alive for longer than the entries that depend on it. */
  Tag = 't',
}

/**
 * Gives each key's version, making one if there is none, and its entry. A key of another type is replaced, and
 * its entry given as unreadable. ARGV: a random seed, the ttl, twice the ttl, and a `Claim` for each key.
 * Redis checks maxmemory only at a script's first write, and a DEL passes, so there is none without need.
 */
export const CLAIM = `
local time = redis.call('TIME')
local fresh = ARGV[1] .. time[1] .. '.' .. time[2]
local reply = {}
for i, key in ipairs(KEYS) do
  local claim = string.sub(ARGV[4], i, i)
  local held = redis.pcall('HMGET', key, 'version', 'entry')
  local version, entry = held[1], held[2]
  local life = claim == '${Claim.Tag}' and ARGV[3] or ARGV[2]
  if not version or claim == '${Claim.Reset}' then
    if version or entry or held.err then redis.call('DEL', key) end
    version, entry = fresh, held.err and '?'
    redis.call('HSET', key, 'version', version)
    redis.call('PEXPIRE', key, life)
  elseif claim == '${Claim.Tag}' and redis.call('PTTL', key) < tonumber(ARGV[2]) then
    redis.call('PEXPIRE', key, life)
  end
  reply[2 * i - 1], reply[2 * i] = version, entry or ''
end
return reply`;

/**
 * Stores each entry whose key still has the version that was claimed. ARGV: the entries' life, what to add to
 * their versions, and for each key that version and the entry.
 */
export const STORE = `
for i, key in ipairs(KEYS) do
  local version = ARGV[2 * i + 1]
  if redis.pcall('HGET', key, 'version') == version then
    redis.call('HSET', key, 'version', version .. ARGV[2], 'entry', ARGV[2 * i + 2])
    redis.call('PEXPIRE', key, ARGV[1])
  end
end`;
