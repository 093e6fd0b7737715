"""A FUSE file system that makes each call as its caller, and takes root for nobody.

Usage: squashing_fs.py SOURCE MOUNT_POINT LOG [no-access]

Each call adds "OPERATION UID PATH" to LOG. With no-access it permits every access(2), as many FUSE
file systems do, and so refuses only when a file is opened.
"""

import os
import sys

from fusepy import FUSE, FuseOSError, Operations, fuse_get_context

NOBODY = 65534
FIELDS = "ino mode nlink uid gid size atime mtime ctime".split()


class Squashing(Operations):
    def __init__(self, source, log, checks_access):
        self.source, self.log, self.checks_access = source, log, checks_access

    def __call__(self, operation, path, *arguments):
        uid, gid, _ = fuse_get_context()
        print(operation, uid, path, file=self.log, flush=True)
        os.setegid(gid or NOBODY)
        os.seteuid(uid or NOBODY)
        try:
            return super().__call__(operation, self.source + (path or ""), *arguments)
        finally:
            os.seteuid(0)
            os.setegid(0)

    def access(self, path, mode):
        if self.checks_access and not os.access(path, mode, effective_ids=True):
            raise FuseOSError(13)

    def getattr(self, path, fd=None):
        stat = os.fstat(fd) if fd else os.lstat(path)
        return {"st_" + field: getattr(stat, "st_" + field) for field in FIELDS}

    def statfs(self, path):
        return {"f_namemax": 255}

    def readdir(self, path, fd):
        return [(it.name, {"st_ino": it.inode()}, 0) for it in os.scandir(path)]

    def create(self, path, mode):
        return os.open(path, os.O_CREAT | os.O_EXCL | os.O_RDWR, mode)

    def read(self, path, size, offset, fd):
        return os.pread(fd, size, offset)

    def write(self, path, data, offset, fd):
        return os.pwrite(fd, data, offset)

    def release(self, path, fd):
        os.close(fd)

    def rename(self, path, to):
        os.rename(path, self.source + to)

    def symlink(self, path, text):
        os.symlink(text, path)

    open, chmod, mkdir, rmdir = os.open, os.chmod, os.mkdir, os.rmdir
    readlink, unlink = os.readlink, os.unlink


source, mount_point, log = sys.argv[1:4]
os.setgroups([])
os.umask(0)
FUSE(
    Squashing(source, open(log, "a"), "no-access" not in sys.argv[4:]),
    mount_point,
    foreground=True,
    nothreads=True,
    allow_other=True,
    use_ino=True,
    attr_timeout=0,
    entry_timeout=0,
)
