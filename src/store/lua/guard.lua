-- The guard's counters for one destination. A number's keys all share its prefix's slot.
--
-- The pumping rule looks only at numbers that have never logged in, on two levels: the block of
-- 10,000 numbers and the prefix of a million. Each level keeps its codes that have not been entered,
-- scored by when they become overdue, and a fading count of those that were.
--
-- KEYS[1]     the destination's unverified messages, scored by time
-- KEYS[2]     set while the number is known to have logged in
-- KEYS[3, 4]  the block's waiting codes, and its state; absent for an address
-- KEYS[5, 6]  the same for the prefix
-- KEYS[7]     all of the prefix's recent codes that have not been entered
-- ARGV[1]     'admit', 'entered' or 'refund'
-- ARGV[2]     the message's id
-- ARGV[3]     now, in milliseconds
-- ARGV[4]     for admit: when the code becomes overdue
-- ARGV[5]     for admit: the limit for each destination and day
-- ARGV[6]     for admit: 'block', 'watch' or 'off'
-- ARGV[7]     for admit: '1' once there is enough history to judge a burst
--
-- admit returns 'known', 'watched', 'limit', 'paused' or 'crowded', and the milliseconds to wait.
-- Under 'watch', the last two are counted as if they had been admitted.
local MINUTE = 60000
local HOUR, DAY = 60 * MINUTE, 1440 * MINUTE
local KNOWN_FOR = 90 * DAY
local FIRST_PAUSE, LONGEST_PAUSE = 15 * MINUTE, 4 * HOUR
-- A level is paused at this many overdue codes, if they are four times those entered.
local OVERDUE, OVERDUE_ON_PROBATION = 20, 5
-- This many codes may wait at once, plus half of what the prefix enters in an hour.
local BLOCK_BURST, PREFIX_BURST, BURST_ON_PROBATION = 60, 80, 8
local RECENT = 3 * MINUTE
-- Only so many of a block's codes can be overdue in its prefix, so one bad block pauses no other.
local SHARE = 10

local action, id, now = ARGV[1], ARGV[2], tonumber(ARGV[3])

local function level(first)
  local state = redis.call('HMGET', KEYS[first + 1], 'entered', 'at', 'paused', 'pause')
  local age = math.max(now - (tonumber(state[2]) or now), 0)
  return {
    waiting = KEYS[first],
    state = KEYS[first + 1],
    entered = (tonumber(state[1]) or 0) * math.exp(-age / HOUR),
    paused = tonumber(state[3]) or 0,
    pause = tonumber(state[4]) or 0,
  }
end

local function save(key, ...)
  redis.call('HSET', key, ...)
  redis.call('PEXPIRE', key, 2 * LONGEST_PAUSE)
end

-- Returns why this level turns a new number away and for how long, or nothing.
local function judge(this, burst, recent)
  if this.paused > now then
    return 'paused', this.paused - now
  end
  -- For an hour after a pause, a few codes have to be entered before more are sent.
  local on_probation = now < this.paused + HOUR and this.entered < OVERDUE_ON_PROBATION
  local overdue = redis.call('ZCOUNT', this.waiting, '-inf', ARGV[3])
  if overdue > 0 then
    overdue = overdue - redis.call('ZREMRANGEBYSCORE', this.waiting, '-inf', now - HOUR)
  end
  if overdue >= (on_probation and OVERDUE_ON_PROBATION or OVERDUE) and overdue > 4 * this.entered then
    local pause = on_probation and math.min(2 * this.pause, LONGEST_PAUSE) or FIRST_PAUSE
    redis.call('DEL', this.waiting)
    save(this.state, 'paused', now + pause, 'pause', pause, 'entered', 0)
    return 'paused', pause
  end
  this.count = redis.call('ZCARD', this.waiting)
  this.on_probation = on_probation
  local most = on_probation and BURST_ON_PROBATION or burst
  if (on_probation or ARGV[7] == '1') and (recent or this.count - overdue) >= most then
    return 'crowded', MINUTE
  end
end

local function count(key, score, life)
  redis.call('ZADD', key, score, id)
  redis.call('PEXPIRE', key, life)
end

if action == 'admit' then
  local watched = #KEYS > 2 and ARGV[6] ~= 'off' and redis.call('EXISTS', KEYS[2]) == 0
  local verdict, wait = watched and 'watched' or 'known', 0
  local unverified = redis.call('ZCARD', KEYS[1])
  if unverified > 0 and redis.call('ZSCORE', KEYS[1], id) then
    return { verdict, 0 }
  end
  if unverified >= tonumber(ARGV[5]) then
    redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - DAY)
    local blocking = redis.call('ZREVRANGE', KEYS[1], ARGV[5] - 1, ARGV[5] - 1, 'WITHSCORES')[2]
    if blocking then
      return { 'limit', blocking + DAY - now }
    end
  end
  if watched then
    local block, prefix = level(3), level(5)
    local refusal, delay = judge(block, BLOCK_BURST + prefix.entered / 2)
    if not refusal then
      redis.call('ZREMRANGEBYSCORE', KEYS[7], '-inf', now - RECENT)
      refusal, delay = judge(prefix, PREFIX_BURST + prefix.entered / 2, redis.call('ZCARD', KEYS[7]))
    end
    if refusal and ARGV[6] == 'block' then
      return { refusal, delay }
    elseif refusal then
      verdict, wait = refusal, delay
    else
      count(block.waiting, ARGV[4], 2 * HOUR)
      count(KEYS[7], ARGV[3], RECENT)
      if block.count < SHARE or prefix.on_probation then
        count(prefix.waiting, ARGV[4], 2 * HOUR)
      end
    end
  end
  count(KEYS[1], ARGV[3], DAY)
  return { verdict, wait }
end

-- The count of the destination tells a first call from a repeat.
if redis.call('ZREM', KEYS[1], id) == 1 and #KEYS > 2 then
  local was_waiting = redis.call('ZREM', KEYS[3], id) == 1
  if was_waiting then
    redis.call('ZREM', KEYS[5], id)
    redis.call('ZREM', KEYS[7], id)
  end
  if action == 'entered' then
    redis.call('SET', KEYS[2], 1, 'PX', KNOWN_FOR)
    for first = 3, was_waiting and 5 or 0, 2 do
      save(KEYS[first + 1], 'entered', level(first).entered + 1, 'at', ARGV[3])
    end
  end
end
return { '', 0 }
