#!/usr/bin/env bash
# Ranges conflict, share, split and merge between two clients, and a waiter gets its turn.
source "$(dirname "$0")/lib/test.sh"

touch export/file
serve export --no-root-squash
mount_one
mount_two
spawn first
spawn second
must first open one/file
must second open two/file

must first lock one/file write 100 100
expect_output EAGAIN ask second lock two/file read 199 1
expect_output 'write 100 100' ask second conflict two/file read 0 0
must second lock two/file write 0 100
must second lock two/file write 200 0
expect_output 'write 200 0' ask first conflict one/file read $((1 << 40)) 1
must second lock two/file none 0 0

echo "A hole splits a lock, and filling it joins the halves"
must first lock one/file none 140 20
expect_output none ask second conflict two/file write 140 20
expect_output 'write 100 40' ask second conflict two/file write 139 2
expect_output 'write 160 40' ask second conflict two/file write 159 2
must first lock one/file write 140 20
expect_output 'write 100 100' ask second conflict two/file write 150 1

echo "Readers share, and keep each other from upgrading"
must first lock one/file read 100 100
must second lock two/file read 100 100
expect_output EAGAIN ask first lock one/file write 100 100
must second lock two/file none 0 0
must first lock one/file write 0 0

echo "A waiter blocks until the release, then sees what was written under the lock"
send second await_lock two/file write 0 0
expect_output waiting receive second 1
must first write one/file guarded
must first lock one/file none 0 0
expect_output ok receive second
expect_output guarded ask second read two/file

echo "Closing releases"
expect_output EAGAIN ask first lock one/file read 0 1
must second close two/file
must first await_lock one/file write 0 0
finish
