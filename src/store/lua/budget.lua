-- Spends one message of the day's budget, or gives it back. Either is done once for a message.
--
-- KEYS[1]  the day's count
-- KEYS[2]  set for a while once this message is counted; it names the day
-- ARGV[1]  the budget, or 'refund'
--
-- Returns 0 if the budget is used up.
local counted = redis.call('GET', KEYS[2])
if ARGV[1] == 'refund' then
  if counted == KEYS[1] then
    redis.call('DEL', KEYS[2])
    redis.call('DECR', KEYS[1])
  end
  return 1
end
if counted then
  return 1
end
if (tonumber(redis.call('GET', KEYS[1])) or 0) >= tonumber(ARGV[1]) then
  return 0
end
redis.call('INCR', KEYS[1])
redis.call('EXPIRE', KEYS[1], 2 * 86400)
redis.call('SET', KEYS[2], KEYS[1], 'EX', 3600)
return 1
