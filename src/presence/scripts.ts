// src/FORMATS.md describes what these store. Everything is in one sorted set, whose scores are all 0, so that it is
// an ordered map. One key expires, is evicted and migrates as a whole, and one command renews it, whatever it holds.
// Lua would print large numbers with an exponent, hence %d.
import { MAX_ROOM_ENTRIES } from './store';

/** One call removes at most this many entries of ended sessions, so that it doesn't stall Redis. */
const MAX_REMOVALS = 1000;
/** An ended session is remembered this long, so that a watcher which was cut off can tell it from a lost one. */
const ENDED_SESSION_MS = 600_000;
/** Members whose time to linger ends within one such period share a session, which bounds the number of sessions. */
const LINGER_STEP_MS = 250;

/** The start of every script. A record is a name, which ends in a tab, followed by a value. */
const RECORDS = String.raw`
local key = KEYS[1]
local function upTo(prefix) return '(' .. prefix .. '\255' end
local function find(prefix, limit)
  return redis.call('ZRANGEBYLEX', key, '[' .. prefix, upTo(prefix), 'LIMIT', 0, limit)
end
local function get(name)
  local record = find(name, 1)[1]
  return record and string.sub(record, #name + 1)
end
local function size(prefix) return redis.call('ZLEXCOUNT', key, '[' .. prefix, upTo(prefix)) end
-- The count is optional, and a writer may leave it behind. So it holds only for the room's version that it names.
local function countOf(room)
  local version, record = get('r\t' .. room .. '\t'), find('c\t' .. room .. '\t', 1)[1]
  if not version then return 0, record end
  return record and tonumber(string.match(record, '\t' .. version .. '\t(%d+)$')), record
end
local function countRecord(room, version, count) return 'c\t' .. room .. '\t' .. version .. '\t' .. count end
local function sessionOf(session)
  return string.match(get('s\t' .. session .. '\t') or '', '^(%w+)\t(%d+)$')
end
`;

/** What the scripts that write have in common. The first three arguments are the same for all. */
const WRITING = String.raw`${RECORDS}
local publish, channelPrefix, lease = ARGV[1], ARGV[2], tonumber(ARGV[3])
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local storedVersion = get('v\t') or '0'
-- Following the clock keeps a version from being used again after Redis has lost writes.
local version = string.format('%d', math.max(storedVersion + 1, clock[1] * 1000000 + clock[2]))
local changedRooms, linesOf, counts, removals = {}, {}, {}, 0

local function add(record) redis.call('ZADD', key, 0, record) end
local function remove(record) redis.call('ZREM', key, record) end
-- Adding comes first, because a set that became empty would lose its expiry.
local function replace(name, old, new)
  if old == new then return end
  if new then add(name .. new) end
  if old then remove(name .. old) end
end
local function keepKey(time)
  redis.call('PEXPIRE', key, string.format('%d', math.max(time or lease, redis.call('PTTL', key))))
end

local function setSession(session, serial, time)
  local oldSerial, oldDeadline = sessionOf(session)
  local deadline = time and string.format('%015d', time)
  replace('s\t' .. session .. '\t', oldSerial and oldSerial .. '\t' .. oldDeadline, serial and serial .. '\t' .. deadline)
  replace('d\t', oldDeadline and oldDeadline .. '\t' .. session, deadline and deadline .. '\t' .. session)
end

local function setEntry(room, id, session, old, new)
  if not linesOf[room] then
    linesOf[room] = {}
    table.insert(changedRooms, room)
    -- The count is out until the change is announced, so that a script which fails halfway leaves no wrong one.
    local count, record = countOf(room)
    counts[room] = count
    if record then remove(record) end
  end
  local owned, member = 'o\t' .. session .. '\t' .. room .. '\t' .. id, 'm\t' .. room .. '\t' .. id .. '\t'
  local before = size(member)
  if new then add(owned) end
  replace(member .. session .. '\t', old, new)
  if not new then remove(owned) end
  if counts[room] and new and before == 0 then counts[room] = counts[room] + 1 end
  if counts[room] and old and not new and before == 1 then counts[room] = counts[room] - 1 end
  table.insert(linesOf[room], id .. '\t' .. session .. (new and '\t' .. new or ''))
end
local function entryOf(room, id, session) return get('m\t' .. room .. '\t' .. id .. '\t' .. session .. '\t') end

-- A member that has another entry is still there, and must leave when that one does.
local function removeEntry(room, id, session, linger)
  local old = entryOf(room, id, session)
  if not old then return end
  local lingers = linger > 0 and size('m\t' .. room .. '\t' .. id .. '\t') == 1
  setEntry(room, id, session, old, nil)
  if not lingers then return end
  local deadline = math.ceil((now + linger) / ${LINGER_STEP_MS}) * ${LINGER_STEP_MS}
  local holder = string.format('linger%d', deadline)
  setSession(holder, '1', deadline)
  keepKey(deadline - now + lease)
  setEntry(room, id, holder, nil, '1' .. string.match(old, '\t.*'))
end
local function stopLingering(room, id)
  local member = 'm\t' .. room .. '\t' .. id .. '\t'
  for _, record in ipairs(find(member .. 'linger', -1)) do
    local holder, old = string.match(record, '^(%w+)\t(.*)$', #member + 1)
    setEntry(room, id, holder, old, nil)
  end
end

-- A session whose entries are too many for this call stays overdue, so that any server's sweep goes on with it.
local function endSession(session)
  for _, record in ipairs(find('o\t' .. session .. '\t', ${MAX_REMOVALS} - removals)) do
    local room, id = string.match(record, '^o\t%w+\t([^\t]+)\t(.+)$')
    setEntry(room, id, session, entryOf(room, id, session), nil)
    removals = removals + 1
  end
  setSession(session, 'ended', removals < ${MAX_REMOVALS} and now + ${ENDED_SESSION_MS} or 0)
end

local function announce()
  if #changedRooms == 0 then return storedVersion end
  replace('v\t', get('v\t'), version)
  for _, room in ipairs(changedRooms) do
    local from = get('r\t' .. room .. '\t')
    local to = find('m\t' .. room .. '\t', 1)[1] and version
    replace('r\t' .. room .. '\t', from, to)
    replace('n\t', from and room, to and room)
    if to and counts[room] then add(countRecord(room, to, counts[room])) end
    local header = table.concat({ '1', version, from or '0', to or '0' }, '\t')
    redis.call(publish, channelPrefix .. room, header .. '\n' .. table.concat(linesOf[room], '\n'))
  end
  return version
end
`;

/**
 * Does one `SessionWrite`. After the fixed arguments come the sessions to end, then a room and a version for each check, and
 * then a room, an id, a time of joining and data for each change. An empty time removes the entry, and
 * then the time to linger stands in place of the data.
 */
export const WRITE = String.raw`${WRITING}
local session, previousSerial, serial, sweeps = unpack(ARGV, 4, 7)
local firstCheck = 10 + ARGV[8]
local firstChange = firstCheck + 2 * ARGV[9]
local storedSerial, deadline = sessionOf(session)
storedSerial = storedSerial or '0'
local late = deadline and storedSerial ~= 'ended' and deadline - now < lease / 2 and 1 or 0
if storedSerial ~= previousSerial and storedSerial ~= serial then return { 1, late, 0, storedVersion, {}, {} } end

-- At maxmemory only a script's first write can fail. This one changes nothing, and lets only new entries fail.
for index = firstChange + 2, #ARGV, 4 do
  if ARGV[index] ~= '' then
    redis.call('ZADD', key, 'XX', 0, '')
    break
  end
end
-- Redis doesn't roll a script back. So the lease comes first, which has whatever follows cleaned up in the end.
keepKey()
setSession(session, storedSerial, now + lease)
keepKey()

local refused = {}
for index = firstChange, #ARGV, 4 do
  local room, id, joinedAt, data = unpack(ARGV, index, index + 3)
  local old = joinedAt ~= '' and entryOf(room, id, session)
  if joinedAt == '0' then stopLingering(room, id) end
  if joinedAt == '0' and not old and size('m\t' .. room .. '\t') >= ${MAX_ROOM_ENTRIES} then
    table.insert(refused, (index - firstChange) / 4)
  elseif joinedAt ~= '' then
    setEntry(room, id, session, old, serial .. '\t' .. (joinedAt == '0' and version or joinedAt) .. '\t' .. data)
  else
    removeEntry(room, id, session, tonumber(data))
  end
end
for index = 10, firstCheck - 1 do endSession(ARGV[index]) end

-- If this server couldn't reach Redis, perhaps no other could, and their leases have run out through no fault of theirs.
local overdue = {}
if sweeps == 'always' or (sweeps == 'unless-late' and late == 0) then
  overdue = redis.call('ZRANGEBYLEX', key, '[d\t', string.format('(d\t%015d', now), 'LIMIT', 0, 100)
end
for _, record in ipairs(overdue) do
  local other = string.match(record, '%w+$')
  if sessionOf(other) == 'ended' and not find('o\t' .. other .. '\t', 1)[1] then
    setSession(other, nil, nil)
  else
    endSession(other)
  end
end

local outdated, records = {}, {}
for index = firstCheck, firstChange - 1, 2 do
  local room, held = ARGV[index], ARGV[index + 1]
  table.insert(records, held == '0' and 'n\t' .. room or 'r\t' .. room .. '\t' .. held)
end
if #records > 0 then
  for index, score in ipairs(redis.call('ZMSCORE', key, unpack(records))) do
    local heldAsEmpty = ARGV[firstCheck + 2 * index - 1] == '0'
    if heldAsEmpty ~= not score then table.insert(outdated, index - 1) end
  end
end

local latestVersion = announce()
if storedSerial ~= serial then setSession(session, serial, now + lease) end
return { 0, late, (removals >= ${MAX_REMOVALS} or #overdue == 100) and 1 or 0, latestVersion, refused, outdated }
`;

/** Makes some removals of a session that is about to end. It takes the session, and then changes as `WRITE` does. */
export const LINGER = `${WRITING}
keepKey()
for index = 5, #ARGV, 4 do removeEntry(ARGV[index], ARGV[index + 1], ARGV[4], tonumber(ARGV[index + 3])) end
announce()
`;

/** Ends the sessions that follow the first three arguments. It returns 1 if some of their entries are left. */
export const END = `${WRITING}
keepKey()
for index = 4, #ARGV do endSession(ARGV[index]) end
keepKey()
announce()
return removals >= ${MAX_REMOVALS} and 1 or 0
`;

/** What the scripts that read have in common. They take a room, whether to leave out overdue sessions, and some sessions. */
const READING = String.raw`${RECORDS}
local room, serials, isOverdue = ARGV[1], {}, {}
local prefix = 'm\t' .. room .. '\t'
if ARGV[2] == '1' then
  local clock = redis.call('TIME')
  local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
  for _, record in ipairs(redis.call('ZRANGEBYLEX', key, '[d\t', string.format('(d\t%015d', now))) do
    local session = string.match(record, '%w+$')
    if find('o\t' .. session .. '\t' .. room .. '\t', 1)[1] then isOverdue[session] = true end
  end
end
for index = 3, #ARGV do serials[index - 2] = sessionOf(ARGV[index]) or '' end

local function readEntries()
  local entries = {}
  for _, record in ipairs(find(prefix, -1)) do
    if not (next(isOverdue) and isOverdue[string.match(record, '^[^\t]+\t(%w+)', #prefix + 1)]) then
      table.insert(entries, string.sub(record, #prefix + 1))
    end
  end
  return entries
end
`;

/** Returns two versions, the entries and the serials. */
export const READ = String.raw`${READING}
return { get('v\t') or '0', get('r\t' .. room .. '\t') or '0', readEntries(), serials }
`;

/** Returns the number of members and the serials. If the room has no valid count, it makes one for the next call. */
export const COUNT = String.raw`${READING}
local count, record = countOf(room)
if count and not next(isOverdue) then return { count, serials } end
count = 0
local previous
for _, entry in ipairs(readEntries()) do
  local id = string.match(entry, '^[^\t]+')
  if id ~= previous then count, previous = count + 1, id end
end
-- The answer stands even if Redis takes no writes.
if count > 0 and not next(isOverdue) then
  if record then redis.pcall('ZREM', key, record) end
  redis.pcall('ZADD', key, 0, countRecord(room, get('r\t' .. room .. '\t'), count))
end
return { count, serials }
`;
