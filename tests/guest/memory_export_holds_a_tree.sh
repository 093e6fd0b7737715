#!/usr/bin/env bash
# With --memory, what one client writes the other reads, renames and removes.
source "$(dirname "$0")/lib/test.sh"

make_tree original
serve --memory --no-root-squash
mount_one
mount_two

copy_tree original one/tree
mv two/tree two/moved
expect_same_tree original two/moved
rm -r two/moved
remount_one
expect_output '' ls -A one
finish
