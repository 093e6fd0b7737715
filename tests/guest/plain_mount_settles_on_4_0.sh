#!/usr/bin/env bash
# With no options the client starts at its newest minor version, and works its way down.
source "$(dirname "$0")/lib/test.sh"

echo hello >export/greeting
serve export
mount -t nfs "$server_address:/" one

expect_output vers=4.0 grep -oP " $TEST_DIR/one .*,\Kvers=[0-9.]+" /proc/mounts
expect_output hello cat one/greeting
finish
