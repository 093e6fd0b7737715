#!/usr/bin/env bash
# With -o migration the client has one name for all addresses, and finds that two are one server.
# Without it, it has a name for each, and is two clients.
# TCP only: the transport plays no part in a client's name.
# NFSv4.0 only: later versions always have one name.
source "$(dirname "$0")/lib/test.sh"

# expect_clients COUNT
expect_clients() {
    local lines
    mapfile -t lines < <(admin clients)
    ((${#lines[@]} == $1 + 1)) || fail "there should be $1: ${lines[*]}"
    [[ ${lines[*]} == *192.0.2.2* ]] || fail "the second address is missing: ${lines[*]}"
}

serve export --listen 192.0.2.2:2049
MOUNT_OPTIONS+=,migration
mount_one
mount_at two 192.0.2.2
echo hello >one/file
expect_output hello cat two/file
expect_clients 1
admin clients
unmount one two

MOUNT_OPTIONS=${MOUNT_OPTIONS%,migration}
mount_one
mount_at two 192.0.2.2
# The first stays until its lease has run out.
expect_clients 3
finish
