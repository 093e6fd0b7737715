#!/usr/bin/env bash
# By default root is nobody, and other users are themselves.
source "$(dirname "$0")/lib/test.sh"

echo secret >export/roots
chmod 660 export/roots
mkdir export/closed
serve export
mount_one

touch one/made-by-root
expect_output 65534:65534 stat -c %u:%g export/made-by-root
expect_error 'Permission denied' cat one/roots
expect_error 'Permission denied' touch one/closed/file
expect_error 'not permitted' chown 0 one/made-by-root
expect_error 'not permitted' chmod 666 one/roots
expect_output 660 stat -c %a export/roots

as_user touch one/made-by-user
expect_output $USER_ID:$USER_ID stat -c %u:%g export/made-by-user
finish
