-- Gives a server a key in each encoding. Its times are fixed, but for when consumers were seen.
redis.replicate_commands()
local call = redis.call
local odd = {'', '0', '12', '13', '127', '128', '-1', '-129', '4095', '-4097', '32768', '8388608', '2147483648',
    '-9223372036854775808', '007', 'x\0\255\r\n'}
for i, text in ipairs(odd) do
    call('set', 'string:' .. i, text)
    call('rpush', 'list:small', text)
    call('sadd', 'set:small', text)
    call('hset', 'hash:small', text, text)
end
for _, len in ipairs{63, 64, 125, 126, 300, 4095, 4096, 16377, 16379, 70000} do
    call('set', 'string:long:' .. len, ('ab'):rep(len):sub(1, len))
    call('rpush', 'list:long', ('x'):rep(len))
    call('xadd', 'stream:long', len .. '-1', 'field', ('y'):rep(len), 'more', len)
end
-- Releases differ in how they pack a string of this length.
call('xadd', 'stream:disputed', '1-1', 'field', ('y'):rep(16378))
for i, score in ipairs{'0', '1', '-7', '0.1', '1e100', '9007199254740993', 'inf', '-inf'} do
    call('zadd', 'zset:small', score, 'member' .. i)
end
for i = 1, 600 do
    call('rpush', 'list:large', 'an item of some length, number ' .. i)
    call('sadd', 'set:large', 'm' .. i)
    call('hset', 'hash:large', 'f' .. i, i)
    call('zadd', 'zset:large', i / 3, 'm' .. i)
end
call('sadd', 'set:16', 1, -2)
call('sadd', 'set:32', 1, -70000)
call('sadd', 'set:64', 1, '-9000000000000000000')
call('pexpireat', 'set:16', '4102444800123')

for i = 1, 250 do
    call('xadd', 'stream:groups', (i * 1000) .. '-' .. (300 - i), i % 7 == 0 and 'other' or 'usual', i)
end
call('xdel', 'stream:groups', '1000-299', '150000-150')
call('xgroup', 'create', 'stream:groups', 'idle', '$')
call('xgroup', 'create', 'stream:groups', 'workers', '0')
for i, consumer in ipairs{'bob', 'alice', 'bob'} do
    local id = (i + 1) * 1000 .. '-' .. (299 - i)
    call('xclaim', 'stream:groups', 'workers', consumer, 0, id, 'time', 1700000000000 + i, 'retrycount', i, 'force')
end
call('xadd', 'stream:empty', '18446744073709551615-5', 'a', 'b')
call('xtrim', 'stream:empty', 'maxlen', 0)
call('select', 3)
call('set', 'elsewhere', 'x')
