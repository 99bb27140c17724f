-- Frees a requestID whose request was refused only for the time being.
--
-- KEYS[1]  the claim
-- KEYS[2]  the result
--
-- Returns how many keys went.
local stored = redis.call('GET', KEYS[2])
if stored and (cjson.decode(stored).error or {}).retryAfter then
  return redis.call('DEL', KEYS[1], KEYS[2])
end
return 0
