"""Moves files of awkward sizes each way through the RDMA mount `one`, and compares with `export`.

The sizes at which the client changes to chunks depend on the device and on the length of handles
and credentials, so they are found from its counters.
"""

import itertools
import os
import sys

FIXED_SIZES = {0, 1, 2, 3, 4, 5, 4097, (1 << 20) - 1, 1 << 20, (1 << 20) + 1}
NEAR_BYTES = 8

inline_bytes, read_segments_field, write_segments_field = map(int, sys.argv[1:])
names = map(str, itertools.count())


def counter(field):
    with open("/proc/self/mountstats") as lines:
        (line,) = (line for line in lines if "xprt:\trdma" in line)
    return int(line.split()[field - 1])


def write(size, flags):
    name, data = next(names), os.urandom(size)
    file = os.open("one/" + name, os.O_WRONLY | os.O_CREAT | flags)
    assert os.write(file, data) == size
    os.close(file)
    with open("export/" + name, "rb") as stored:
        assert stored.read() == data, f"a write of {size} bytes with flags {flags:#o} differs"


def read(size, flags):
    name, data = next(names), os.urandom(size)
    with open("export/" + name, "wb") as stored:
        stored.write(data)
    file = os.open("one/" + name, os.O_RDONLY | flags)
    assert os.pread(file, size, 0) == data, f"a read of {size} bytes with flags {flags:#o} differs"
    os.close(file)


def least_in_a_chunk(transfer, flags, field):
    inline, chunked = 0, inline_bytes + 1
    while chunked - inline > 1:
        size, before = (inline + chunked) // 2, counter(field)
        transfer(size, flags)
        inline, chunked = (size, chunked) if counter(field) == before else (inline, size)
    assert 1 < chunked <= inline_bytes, f"{transfer.__name__} never changes between inline and chunks"
    print(f"A {transfer.__name__} takes a chunk from {chunked} bytes")
    return chunked


# A buffered read asks for whole pages, so only a direct one has a threshold.
for transfer, field in (write, read_segments_field), (read, write_segments_field):
    for flags in 0, os.O_DIRECT:
        threshold = least_in_a_chunk(transfer, flags if transfer is write else os.O_DIRECT, field)
        near = range(-NEAR_BYTES, NEAR_BYTES + 1)
        sizes = {limit + step for limit in (threshold, inline_bytes) for step in near}
        for size in sorted(FIXED_SIZES | sizes):
            transfer(size, flags)
