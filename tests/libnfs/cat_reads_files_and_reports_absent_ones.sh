#!/usr/bin/env bash
# nfs-cat prints a file, also through a symbolic link, and names the error for one that is absent.
source "$(dirname "$0")/lib/test.sh"

seq 100000 >export/dir/numbers
ln -s numbers export/dir/link

nfs-cat "$(url dir/numbers)" | cmp - export/dir/numbers
nfs-cat "$(url dir/link)" | cmp - export/dir/numbers
expect_error NFS4ERR_NOENT nfs-cat "$(url dir/absent)"
stop_server
