#!/usr/bin/env bash
# With an hour's lease, a new open after a restart waits only until both clients have reclaimed.
source "$(dirname "$0")/../lib/test.sh"

serve export --no-root-squash --lease 3600
mount_one
mount_two
spawn holder
must holder open one/first RDWR,CREAT 666
must holder open two/second RDWR,CREAT 666
must holder lock one/first write 0 0
stop_server
serve export --no-root-squash --lease 3600
stat --cached=never two/second >/dev/null &
echo new >one/third
wait $!
spawn rival
must rival open two/first
expect_output EAGAIN ask rival lock two/first write 0 0
finish
