#!/usr/bin/env bash
# The lock is reclaimed under the same principal, with a new context.
source "$(dirname "$0")/../lib/test.sh"

serve export --no-root-squash --lease 10
mount_one
exec {held}>one/file
flock --exclusive $held
echo before >&$held
sync one/file
stop_server
serve export --no-root-squash --lease 10
echo after >&$held
sync one/file
expect_output $'before\nafter' cat export/file
[[ $(admin locks) == *write* ]] || fail "the lock is gone: $(admin locks)"
exec {held}>&-
finish
