-- Books the next stretch of a provider's time, so that all workers together keep to its rate.
--
-- KEYS[1]  when the time booked so far ends, in microseconds on Redis's clock
-- ARGV[1]  how many microseconds to book
--
-- Returns how many microseconds from now the stretch begins.
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local start = math.max(tonumber(redis.call('GET', KEYS[1])) or 0, now)
local stop = start + tonumber(ARGV[1])
redis.call('SET', KEYS[1], string.format('%.0f', stop), 'PX', math.ceil((stop - now) / 1000) + 1000)
return start - now
