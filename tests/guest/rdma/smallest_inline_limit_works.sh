#!/usr/bin/env bash
# A client with RFC 8166's least inline limit is served, and its long calls come at position zero.
source "$(dirname "$0")/../lib/test.sh"

# set_inline_bytes BYTES: for later connections.
set_inline_bytes() {
    echo "$1" >/proc/sys/sunrpc/rdma_max_inline_read
    echo "$1" >/proc/sys/sunrpc/rdma_max_inline_write
}

trap 'set_inline_bytes 4096' EXIT
set_inline_bytes 1024
serve export --no-root-squash
mount_one
expect_sizes_intact 1024

# Linux puts a link's text in an ordinary read chunk. Names cannot go in one.
printf -v old '%0255d' 1
printf -v new '%0255d' 2
echo content >"one/$old"
expect_rise position_zero_calls 1 mv "one/$old" "one/$new"
expect_output content cat "export/$new"
[[ ! -e export/$old ]] || fail "the old name is still there"
expect_output 1 rdma_counter connects
finish
