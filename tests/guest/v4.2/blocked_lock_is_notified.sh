#!/usr/bin/env bash
# A process that waits for a lock is told when it is free, and does not poll for it.
source "$(dirname "$0")/../lib/test.sh"

has_asked() {
    (($(calls_sent LOCK) >= $1))
}

install -m 666 /dev/null export/file
serve export --no-delegations
mount_one
mount_two
exec {held}<>two/file
flock --exclusive $held
flock --exclusive one/file true {held}>&- &
waiter=$!
eventually has_asked 1
# Without notice, the client's next try would come 30 seconds later.
sleep 2
expect_output 1 calls_sent LOCK
echo 1 >"$TRACING/events/nfs4/nfs4_cb_sequence/enable"
flock --unlock $held
wait $waiter
echo 0 >"$TRACING/events/nfs4/nfs4_cb_sequence/enable"
[[ $(nfs_errors) == *nfs4_cb_sequence* ]] || fail "there was no callback"
expect_output 2 calls_sent LOCK
exec {held}>&-
finish
