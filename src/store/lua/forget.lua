-- Frees a requestID whose request was refused only for the time being.
--
-- KEYS[1]  the claim
-- KEYS[2]  the result
-- ARGV[1]  the error's code, or '' for any error with a retryAfter
--
-- Returns how many keys went.
local stored = redis.call('GET', KEYS[2])
local refusal = stored and cjson.decode(stored).error or {}
if refusal.code == ARGV[1] or (ARGV[1] == '' and refusal.retryAfter) then
  return redis.call('DEL', KEYS[1], KEYS[2])
end
return 0
