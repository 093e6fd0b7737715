#!/usr/bin/env bash
# With --read-only, a client that mounts for writing can read, and can change nothing.
source "$(dirname "$0")/lib/test.sh"

mkdir export/dir
echo content >export/file
cp -a export original
serve export --read-only --no-root-squash
MOUNT_OPTIONS+=,rw
mount_one

expect_output content cat one/file
for change in 'touch new' 'tee -a file' 'truncate -s 0 file' 'chmod 600 file' 'rm -f file' \
    'mv file moved' 'ln file link' 'ln -s file link' 'mkdir new' 'rmdir dir' 'mkfifo new'; do
    # The client refuses some of these itself, going by the server's answer to ACCESS.
    expect_error 'Read-only file system|Permission denied' env -C one sh -c "$change"
done
expect_error 'Read-only file system' chmod 600 one/file
expect_same_tree original export
finish
