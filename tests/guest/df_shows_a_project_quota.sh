#!/usr/bin/env bash
# df of a directory with an XFS project quota shows that quota, and df of any other the whole disk.
# TCP only: the transport plays no part.
source "$(dirname "$0")/lib/test.sh"

# totals PATH: its file system's bytes, free bytes, files and free files.
totals() {
    local blocks free size files free_files
    read -r blocks free size files free_files < <(stat --file-system --format '%b %a %S %c %d' "$1")
    echo $((blocks * size >> 20))M $((free * size >> 20))M "$files" "$free_files"
}

truncate -s 300M disk
mkfs.xfs -q disk
modprobe --all loop xfs
mount -o loop,prjquota disk export
mkdir -p export/project/below
xfs_quota -x -c "project -s -p $PWD/export/project 7" -c 'limit -p bhard=16m ihard=100 7' "$PWD/export"
fallocate --length 4M export/project/file
serve export --no-root-squash
mount_one

expect_output '16M 12M 100 97' totals one/project
expect_output '16M 12M 100 97' totals one/project/below
[[ $(totals one) == 2??M\ * ]] || fail "the top shows $(totals one)"
finish
umount export
