#!/usr/bin/env bash
# What the two-client tests rest on. host/traffic_is_well_formed.sh checks the identities on the wire.
source "$(dirname "$0")/lib/test.sh"

touch export/file
serve export --no-root-squash
mount_one
spawn first
must first open one/file
must first lock one/file write 0 0
mount_two

# Separate inodes and no local locking: only the server can tell of a conflict.
[[ $(stat -c %d one) != "$(stat -c %d two)" ]] || fail "the mounts share a superblock"
expect_output 2 grep -cE " $TEST_DIR/(one|two) .*local_lock=none" /proc/mounts
if [[ $TRANSPORT == tcp ]]; then
    expect_output 1 grep -c " $TEST_DIR/two .*clientaddr=198.51.100.2" /proc/mounts
else
    # Had the server given both one client id, the kernel would have merged its two records.
    for address in "$server_address" "$SECOND_RDMA_ADDRESS"; do
        expect_output 1 grep -c "^v4 .* $address$" /proc/fs/nfsfs/servers
    done
    rdma resource show cm_id | grep -F "[rpcrdma] src-addr $SECOND_RDMA_ADDRESS:" ||
        fail "the second client has no connection from its own address"
fi

# Under the first one's identity, the second would have passed for a reboot and freed this lock.
spawn second
must second open two/file
expect_output EAGAIN ask second lock two/file write 0 0
must first write one/file still-mine
finish
