#!/usr/bin/env bash
# A program that waits for uploads with inotify does not take a pause in one for its end.
# TCP only: what local programs see does not depend on the transport.
source "$(dirname "$0")/lib/test.sh"

serve export --no-delegations
mount_one
spawn writer
spawn watcher
must watcher watch export

must writer open one/upload WRONLY,CREAT
must writer write one/upload first,
expect_output none ask watcher closed export 11
must writer write one/upload second
expect_output none ask watcher closed export 0
must writer close one/upload
expect_output upload ask watcher closed export 5
expect_output first,second cat export/upload
finish
