"""Makes system calls for a shell test.

Each line of input is a request: the name of a function below, without its `do_`, and its arguments.
Each gets one line back: the result, "ok" if there is none, or the errno's name.
An open file goes by the path that opened it.
"""

import errno
import fcntl
import itertools
import os
import select
import struct
import sys

STRUCT_FLOCK = "hhqqi4x"
STRUCT_INOTIFY_EVENT = struct.Struct("iIII")
IN_CLOSE_WRITE = 8
LOCK_KINDS = {"read": fcntl.F_RDLCK, "write": fcntl.F_WRLCK, "none": fcntl.F_UNLCK}

files = {}
listings = {}
watches = {}


def do_open(path, flags="RDWR", mode="644"):
    bits = sum(getattr(os, "O_" + flag) for flag in flags.split(","))
    files[path] = os.open(path, bits, int(mode, 8))


def do_close(path):
    os.close(files.pop(path))


def do_write(path, text):
    os.write(files[path], text.encode())
    os.fsync(files[path])


def do_write_cached(path, text):
    """Leaves the data in the page cache."""
    os.write(files[path], text.encode())


def do_sync(path):
    os.fsync(files[path])


def do_set_times(path, seconds):
    os.utime(files[path], (int(seconds), int(seconds)))


def do_read(path):
    """The start of the file, from the server rather than the page cache."""
    os.posix_fadvise(files[path], 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(files[path], 4096, 0).decode()


def do_chdir(path):
    os.chdir(path)


def range_call(command, path, kind, start, length):
    request = struct.pack(STRUCT_FLOCK, LOCK_KINDS[kind], os.SEEK_SET, int(start), int(length), 0)
    return struct.unpack(STRUCT_FLOCK, fcntl.fcntl(files[path], command, request))


def do_lock(path, kind, start, length):
    range_call(fcntl.F_SETLK, path, kind, start, length)


def do_await_lock(path, kind, start, length):
    range_call(fcntl.F_SETLKW, path, kind, start, length)


def do_conflict(path, kind, start, length):
    """The kind, start and length of the lock in the way, or "none"."""
    found, _, start, length, _ = range_call(fcntl.F_GETLK, path, kind, start, length)
    name = next(name for name, value in LOCK_KINDS.items() if value == found)
    return name if name == "none" else f"{name} {start} {length}"


def do_list(path, count):
    """The directory's next names, from one stream that stays open; "" at its end."""
    if path not in listings:
        listings[path] = os.scandir(path)
    return " ".join(entry.name for entry in itertools.islice(listings[path], int(count)))


def do_watch(path):
    """Starts to collect inotify's CLOSE_WRITE events in a directory."""
    import ctypes  # Here, because it is slow to load under emulation.

    libc = ctypes.CDLL(None, use_errno=True)
    watches[path] = libc.inotify_init()
    if libc.inotify_add_watch(watches[path], path.encode(), IN_CLOSE_WRITE) < 0:
        raise OSError(ctypes.get_errno(), path)


def do_closed(path, seconds):
    """The sorted names in the events so far, or "none". It waits this long for a first event."""
    if not select.select([watches[path]], [], [], float(seconds))[0]:
        return "none"
    events, names = os.read(watches[path], 1 << 16), set()
    while events:
        end = STRUCT_INOTIFY_EVENT.size + STRUCT_INOTIFY_EVENT.unpack_from(events)[-1]
        names.add(events[STRUCT_INOTIFY_EVENT.size : end].rstrip(b"\0").decode())
        events = events[end:]
    return " ".join(sorted(names))


def do_exit():
    sys.exit()


for line in sys.stdin:
    request, *arguments = line.split()
    try:
        reply = globals()["do_" + request](*arguments)
    except OSError as error:
        reply = errno.errorcode[error.errno]
    print("ok" if reply is None else reply, flush=True)
