#!/usr/bin/env bash
# With no version given the client starts at its newest minor version, and works its way down.
source "$(dirname "$0")/lib/test.sh"

echo hello >export/greeting
serve export
MOUNT_OPTIONS=defaults
mount_one

expect_output vers=4.0 grep -oP " $TEST_DIR/one .*,\Kvers=[0-9.]+" /proc/mounts
expect_output hello cat one/greeting
finish
