#!/usr/bin/env bash
# With id mapping on, Linux sends owners as name@domain under AUTH_SYS too, and reads numbers.
# TCP only: owners do not depend on the transport.
source "$(dirname "$0")/lib/test.sh"

readonly NUMBERS_ONLY=/sys/module/nfs/parameters/nfs4_disable_idmapping
touch export/file
serve export --no-root-squash
trap 'echo Y >$NUMBERS_ONLY' EXIT
echo N >$NUMBERS_ONLY
mount_one

chown daemon:bin one/file
# The client falls back to numbers if it cannot map an id.
grep -E 'id_(resolv|legacy).* user:1: [0-9]' /proc/keys || fail "the client has mapped no name: $(</proc/keys)"
expect_output daemon:bin stat -c %U:%G export/file
expect_output daemon:bin stat --cached=never -c %U:%G one/file
finish
