-- Makes wrk ask for the paths in a file, in order and once each, and then stop.

local ffi = require("ffi")
ffi.cdef("int getpid(void); int kill(int pid, int signal);")
local SIGINT = 2

local requests, sent = {}, -1

function init(arguments)
    for path in io.lines(arguments[1]) do
        requests[#requests + 1] = "GET " .. path .. " HTTP/1.1\r\nHost: bench\r\n\r\n"
    end
end

-- wrk calls this once before it starts, and does not send that request.
function request()
    sent = sent + 1
    if sent > #requests then
        -- wrk's main thread sleeps for the whole duration unless a signal wakes it.
        wrk.thread:stop()
        ffi.C.kill(ffi.C.getpid(), SIGINT)
    end
    return requests[sent] or requests[1]
end

function done(summary, latency)
    local errors = summary.errors
    local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
    print(string.format("%d %d %d %d", summary.requests, failed, summary.duration, latency:percentile(99)))
end
