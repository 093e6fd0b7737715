#!/usr/bin/env bash
# nfs-cp carries files both ways, at sizes around XDR padding, a page and the largest transfer.
source "$(dirname "$0")/lib/test.sh"

# Debian 12's libnfs 4.0.0 builds each NFSv4 call in a 4 KiB buffer, and cannot send more to any server.
for size in 0 1 3 4 3001; do
    head -c $size /dev/urandom >"original-$size"
    nfs-cp "original-$size" "$(url "dir/sent-$size")"
    cmp "original-$size" "export/dir/sent-$size"
done

for size in 0 1 3 4097 1048576 1048577 5000003; do
    head -c $size /dev/urandom >"export/dir/stored-$size"
    nfs-cp "$(url "dir/stored-$size")" "fetched-$size"
    cmp "export/dir/stored-$size" "fetched-$size"
done
stop_server
