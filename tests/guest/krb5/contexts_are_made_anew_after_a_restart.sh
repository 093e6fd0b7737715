#!/usr/bin/env bash
# The lock is reclaimed under the same principal, with a new context.
source "$(dirname "$0")/../lib/test.sh"

serve export --no-root-squash --lease 10
mount_one
spawn holder
must holder open one/file RDWR,CREAT 666
must holder lock one/file write 0 0
must holder write one/file before,
stop_server
serve export --no-root-squash --lease 10
must holder write one/file after
expect_output before,after cat export/file
[[ $(admin status) == *"locks 1"* ]] || fail "the lock is gone: $(admin status)"
finish
