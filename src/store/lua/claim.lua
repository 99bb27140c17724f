-- Claims a requestID, unless it is claimed already.
--
-- KEYS[1]  the claim
-- KEYS[2]  the result
-- ARGV[1]  the claim to make
-- ARGV[2]  its life in milliseconds
--
-- Returns the claim that holds, and the result so far or nil.
local claim = redis.call('GET', KEYS[1])
if claim then
  return { claim, redis.call('GET', KEYS[2]) }
end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return { ARGV[1], false }
