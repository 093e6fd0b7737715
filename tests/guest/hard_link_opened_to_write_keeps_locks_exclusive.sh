#!/usr/bin/env bash
# Under a read delegation Linux grants locks by itself. A client that opens a second name of the file
# to write must not get an exclusive lock beside another client's shared lock.
# TCP only: which delegations are granted does not depend on the transport.
source "$(dirname "$0")/lib/test.sh"
source "$(dirname "$0")/lib/delegations.sh"

echo data >export/db
ln export/db export/db2
serve export --no-root-squash
mount_one
mount_two
spawn first
spawn second
prepare_for_delegations first one
prepare_for_delegations second two

must first open one/db RDONLY
# The server shows a file under any one of its names.
expect_delegation 'db2?' read
must first open one/db2 RDWR
must second open two/db RDONLY
must second lock two/db read 0 0
expect_output EAGAIN ask first lock one/db2 write 0 0

must second lock two/db none 0 0
must first lock one/db2 write 0 0
expect_output EAGAIN ask second lock two/db read 0 0
finish
