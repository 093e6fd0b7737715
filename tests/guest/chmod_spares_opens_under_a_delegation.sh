#!/usr/bin/env bash
# The server does not see the opens that a client makes under a write delegation. They keep working
# after the file's owner takes the permission away, and after the delegation is recalled.
# TCP only: permissions do not depend on the transport.
source "$(dirname "$0")/lib/test.sh"
source "$(dirname "$0")/lib/delegations.sh"

install -m 666 -o "$USER_ID" -g "$USER_ID" /dev/null export/file
serve export
mount_one
mount_two
spawn owner "${AS_USER[@]}"
spawn other setpriv --reuid=2000 --regid=2000 --clear-groups
prepare_for_delegations owner one

must owner open one/file RDWR
expect_delegation file write
opens=$(calls_sent OPEN)
must other open one/file RDWR
expect_output "$opens" calls_sent OPEN
as_user chmod 644 one/file

must other write one/file before,
must other write_cached one/file during,
timeout 20 cat two/file >/dev/null || fail "the recall hangs"
must other write one/file after
must other close one/file
expect_output before,during,after cat export/file
expect_output EACCES ask other open one/file RDWR
finish
