#!/usr/bin/env bash
# A writer sets the mtime last, as `cp -p` and `rsync -t` do. Another client's stat does not undo that.
# TCP only: times do not depend on the transport.
source "$(dirname "$0")/lib/test.sh"
source "$(dirname "$0")/lib/delegations.sh"

readonly MTIME=1000000000
serve export --no-root-squash
mount_one
mount_two
spawn writer
prepare_for_delegations writer one

must writer open one/file RDWR,CREAT
expect_delegation file write
must writer write_cached one/file data
expect_output 4 stat --cached=never -c %s two/file
must writer sync one/file
must writer set_times one/file $MTIME
must writer close one/file
expect_output $MTIME stat --cached=never -c %Y two/file

# This read ends the delegation.
expect_output data cat two/file
for point in one two export; do
    expect_output $MTIME stat --cached=never -c %Y $point/file
done
finish
