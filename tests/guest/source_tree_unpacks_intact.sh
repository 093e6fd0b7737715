#!/usr/bin/env bash
# Contents, links, modes, owners and times survive tar, for a fresh mount and on the disk.
source "$(dirname "$0")/lib/test.sh"

make_tree original
cp -r "$lib"/../../../{src/ops,src/state,scripts} original/
chown -h $USER_ID:4001 original/{private,dangling,empty}
chmod 4755 original/program
serve export --no-root-squash
mount_one

copy_tree original one/tree
remount_one
expect_same_tree original one/tree
expect_same_tree original export/tree
[[ one/tree/plain -ef one/tree/deep/hard-link ]] || fail "two hard links have different file ids"

rm -r one/tree
expect_output '' ls -A export
finish
