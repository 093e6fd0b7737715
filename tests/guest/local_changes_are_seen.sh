#!/usr/bin/env bash
# What a program on the server changes shows at the client's next check.
source "$(dirname "$0")/lib/test.sh"

echo first >export/file
serve export
# Attributes are checked at each use. Data and names stay cached until the change attribute moves.
MOUNT_OPTIONS+=,actimeo=0
mount_one
expect_output first cat one/file
expect_output file ls one
expect_error 'No such file' cat one/new

# Past a tick of the clock that stamps files. Size and mtime stay as they were.
sleep 0.05
touch -r export/file stamp
echo other >export/file
touch -r stamp export/file
expect_output other cat one/file

echo new >export/new
expect_output new cat one/new
chmod 664 export/new
expect_output 664 stat -c %a one/new
mv export/new export/file
expect_output new cat one/file
expect_output file ls one
rm export/file
expect_error 'No such file' cat one/file
finish
