"""steady.py (write | contend) FILE: goes on until the file `stop` exists in the working directory.

`write` holds a lock and appends numbered records, of which every eighth is synced. It prints how many
it wrote and the longest that one took, in milliseconds. `contend` tries to get that lock, and prints
how often it was refused.
"""

import errno
import fcntl
import os
import sys
import time

RECORD_BYTES = 8192


def record(number: int) -> bytes:
    return b"%07d\n" % number * (RECORD_BYTES // 8)


def write(fd: int) -> None:
    fcntl.lockf(fd, fcntl.LOCK_EX)
    print("locked", flush=True)
    count, longest = 0, 0.0
    while not os.path.exists("stop"):
        began = time.monotonic()
        assert os.write(fd, record(count)) == RECORD_BYTES
        count += 1
        if count % 8 == 0:
            os.fsync(fd)
        longest = max(longest, time.monotonic() - began)
        time.sleep(0.01)
    os.fsync(fd)
    with open("export/file", "rb") as stored:
        assert stored.read() == b"".join(map(record, range(count))), "the file differs"
    print(count, round(longest * 1000), flush=True)
    sys.stdin.read()


def contend(fd: int) -> None:
    refusals = 0
    while not os.path.exists("stop"):
        try:
            fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            assert error.errno == errno.EAGAIN, error
        else:
            sys.exit("the second client got the lock")
        refusals += 1
        time.sleep(0.05)
    print(refusals)


{"write": write, "contend": contend}[sys.argv[1]](os.open(sys.argv[2], os.O_RDWR))
