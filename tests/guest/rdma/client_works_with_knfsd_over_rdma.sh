#!/usr/bin/env bash
# The project's client uses read, write and reply chunks in ways that the kernel's server accepts.
source "$(dirname "$0")/../../../scripts/lib/knfsd.sh"
source "$(dirname "$0")/../lib/test.sh"

start_knfsd "$TEST_DIR/export"
trap stop_knfsd EXIT
target=$server_address:$KNFSD_RDMA_PORT:/

# A run writes its files by read chunk, checks what it reads by write chunk, and lists what it has to
# remove by reply chunk.
"$TRUNKLINE" bench --rdma "$target" --workload read-1m --workload open-close --connections 2 \
    --warm-up 0 --seconds 2 | tee report
expect_output "$target over RDMA" head -n 1 report
expect_output '' ls -A export

expect_error 'locked memory.*ulimit -l' prlimit --memlock=1048576 "${AS_USER[@]}" \
    "$TRUNKLINE" bench --rdma "$target"
