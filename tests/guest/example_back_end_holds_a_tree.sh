#!/usr/bin/env bash
# TCP only: the example listens on nothing else.
# The program in examples/ramdisk serves its own back end, and answers on the admin socket.
source "$(dirname "$0")/lib/test.sh"

[[ -f /out/ramdisk ]] || fail "RAMDISK names no build of the example. Run this through scripts/test"
install /out/ramdisk ramdisk
setsid ./ramdisk "$server_address:2049" state "${allowed[@]}" >server.pipe 2>>"$TEST_LOG_DIR/server.log" &
server_pid=$!
echo $server_pid >server.pid
exec {server_output}<server.pipe
read -r -u "$server_output" || fail "the example ended before it served"

make_tree home/original
chown -hR $USER_ID:$USER_ID home/original
mount_one
copy_tree home/original one/tree as_user
expect_error 'Permission denied' cat one/tree/private
as_user mv one/tree one/moved
remount_one
# Root is squashed, and has to read all of it.
chmod 644 home/original/private
as_user chmod 644 one/moved/private
expect_same_tree home/original one/moved
"$TRUNKLINE" clients --state-dir state | grep -F "$server_address"
as_user rm -rf one/moved
expect_output '' ls -A one
finish
