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
expect_output 1 grep -c " $TEST_DIR/two .*clientaddr=198.51.100.2" /proc/mounts

# Under the first one's identity, the second would have passed for a reboot and freed this lock.
spawn second
must second open two/file
expect_output EAGAIN ask second lock two/file write 0 0
must first write one/file still-mine
finish
