#!/usr/bin/env bash
# nfs-ls shows every entry once, with its kind, mode and size, over several READDIR replies.
source "$(dirname "$0")/lib/test.sh"

mkdir export/dir/inner
touch export/dir/entry-with-quite-a-long-name-{1..500}
echo content >export/dir/inner/file
chmod 640 export/dir/inner/file
ln -s inner/file export/dir/link

find export/dir -mindepth 1 -printf '%M %s %P\n' | sort >expected
nfs-ls --recursive "$(url dir)" | awk '{ sub("^/", "", $6); print $1, $5, $6 }' | sort >listed
diff expected listed

nfs-ls "$(url '')" >root
expect_output dir grep -o '[^ ]*$' root
stop_server
