-- Writes a result and announces its revision, unless a newer one is there or the id has passed to
-- another request. The claim then lives exactly as long as the result.
--
-- KEYS[1]  the claim
-- KEYS[2]  the result, and the name of its channel
-- ARGV[1]  the writer's claim
-- ARGV[2]  the revision
-- ARGV[3]  the result as JSON, with its revision in the first 200 bytes and ahead of any text from a user
-- ARGV[4]  its life in milliseconds
-- ARGV[5]  PUBLISH, or SPUBLISH on a cluster
--
-- Returns 1 if it was written.
local claim = redis.call('GET', KEYS[1])
if claim and claim ~= ARGV[1] then
  return 0
end
local stored = redis.call('GETRANGE', KEYS[2], '0', '199')
if stored ~= '' and (tonumber(string.match(stored, '"revision":(%d+)')) or 0) >= tonumber(ARGV[2]) then
  return 0
end
redis.call('SET', KEYS[2], ARGV[3], 'PX', ARGV[4])
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[4])
redis.call(ARGV[5], KEYS[2], ARGV[2])
return 1
