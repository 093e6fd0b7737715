#!/usr/bin/env bash
# SEEK, ALLOCATE, DEALLOCATE, COPY and CLONE, on XFS, which has them all.
source "$(dirname "$0")/../lib/test.sh"

# extents FILE: where its data starts, and the hole after that.
extents() {
    python3 -IS -c 'import os, sys
file = os.open(sys.argv[1], os.O_RDONLY)
data = os.lseek(file, 0, os.SEEK_DATA)
print(data, os.lseek(file, data, os.SEEK_HOLE))' "$1"
}

truncate -s 300M disk
mkfs.xfs -q disk
modprobe --all loop xfs
mount -o loop disk export
serve export --no-root-squash
mount_one

head -c 20M /dev/urandom >export/original
cp --reflink=never --sparse=never export/original expected
cp one/original one/copy
cp --reflink=always one/original one/clone
cmp expected export/copy
cmp expected export/clone
expect_output 0 calls_sent READ
expect_output 0 calls_sent WRITE

for file in one/clone expected; do
    fallocate --punch-hole --offset 0 --length 1M $file
    fallocate --punch-hole --offset 2M --length 1M $file
done
expect_output "$((1 << 20)) $((2 << 20))" extents one/clone
cmp expected one/clone
cmp export/original export/copy
fallocate --length 5M one/reserved
(($(stat -c '%s == 5 << 20 && %b * %B >= %s' export/reserved))) || fail "no space is reserved"
for operation in SEEK ALLOCATE DEALLOCATE CLONE; do
    (($(calls_sent $operation) > 0)) || fail "there was no $operation"
done
finish
umount export

# ext4 cannot clone. cp would read a file that has holes by itself.
cp --sparse=never expected export/
serve export --no-root-squash
mount_one
expect_error 'not supported' cp --reflink=always one/expected one/clone
cp one/expected one/copy
cmp expected export/copy
(($(calls_sent COPY) > 1)) || fail "the server has not made the copy in parts"
expect_output 0 calls_sent WRITE
finish
