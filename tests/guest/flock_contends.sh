#!/usr/bin/env bash
# flock excludes, shares and waits between two clients.
source "$(dirname "$0")/lib/test.sh"

# flock(1) with a status of its own for a conflict, to tell that from an error.
try() {
    local status=0
    flock --nonblock --conflict-exit-code 99 "$@" || status=$?
    case $status in
        0) echo granted ;;
        99) echo denied ;;
        *) return $status ;;
    esac
}

touch export/file
serve export --no-root-squash
mount_one
mount_two
exec 3<>one/file 4<>two/file

expect_output granted try --shared 3
expect_output granted try --shared 4
flock --unlock 4
expect_output denied try --exclusive 4
flock --unlock 3
expect_output granted try --exclusive 3
expect_output denied try --shared 4

(flock --exclusive 4 && touch granted) &
waiter=$!
sleep 1
[[ ! -e granted ]] || fail "the waiter got a lock that is held"
flock --unlock 3
wait $waiter
expect_output denied try --shared 3

exec 3>&- 4>&-
finish
