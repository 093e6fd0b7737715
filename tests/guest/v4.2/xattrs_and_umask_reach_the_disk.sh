#!/usr/bin/env bash
# Extended attributes work in both directions, and the umask gives way to a default ACL.
source "$(dirname "$0")/../lib/test.sh"

mkdir -m 777 export/shared
setfacl --default --modify group::rwx,other::rwx export/shared
serve export
mount_one

as_user touch one/file one/shared/file
expect_output $'644\n666' stat -c %a export/file export/shared/file

as_user setfattr --name user.colour --value blue one/file
expect_output blue getfattr --only-values --name user.colour export/file
setfattr --name user.shape --value round export/file
setfattr --name trusted.secret --value hidden export/file
remount_one
expect_output $'# file: one/file\nuser.colour="blue"\nuser.shape="round"' getfattr --dump --match - one/file
expect_error denied setfattr --name user.colour --value red one/file
as_user setfattr --remove user.colour one/file
expect_error 'No such attribute' getfattr --name user.colour export/file
finish
