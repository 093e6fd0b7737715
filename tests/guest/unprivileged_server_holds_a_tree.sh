#!/usr/bin/env bash
# A server without privilege serves a tree, and acts as its own user for everyone.
source "$(dirname "$0")/lib/test.sh"

make_tree original
chown -hR $USER_ID:$USER_ID original
drop_server_privilege
serve export
mount_one

copy_tree original one/tree "${AS_USER[@]}"
remount_one
expect_same_tree original one/tree
expect_same_tree original export/tree

touch one/made-by-root
expect_output $USER_ID stat -c %u export/made-by-root
as_user rm -r one/tree
expect_output made-by-root ls -A export
finish
