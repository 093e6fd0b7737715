#!/usr/bin/env bash
# The server listens, allows and serves on an IPv6 address.
source "$(dirname "$0")/lib/test.sh"

server_address='[2001:db8::1]'
allowed=(2001:db8::/64)
head -c 1200001 /dev/urandom >original
serve export
mount_one

expect_output 1 grep -c " $TEST_DIR/one .*,addr=2001:db8::1" /proc/mounts
cp original one/file
cmp original export/file
remount_one
cmp original one/file
finish
