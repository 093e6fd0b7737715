#!/usr/bin/env bash
# An ordinary user with too little locked memory is told how much to have, and that much serves.
source "$(dirname "$0")/../lib/test.sh"

drop_server_privilege
expect_one_message 'needs ([0-9]+) MiB of locked memory.* 64 KiB.*ulimit -l' \
    prlimit --memlock=65536 "${AS_USER[@]}" "$TRUNKLINE" serve export --state-dir state \
    --log-level warn --rdma "$server_address:$RDMA_PORT"

server_launcher=(prlimit "--memlock=$((BASH_REMATCH[1] << 20))" "${AS_USER[@]}")
head -c 1200001 /dev/urandom >original
serve export
# Two connections, so that two cores register their memory.
mount_one
mount_two
cp original one/file
cmp original two/file
finish
