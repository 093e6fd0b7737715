#!/usr/bin/env bash
# `drain` names the client that it would hurt. Forced, the client goes on at the other address, but
# as a new client: its lock stays with a lease that it no longer renews.
# TCP only: an address is drained for all transports alike.
# NFSv4.0 only: later versions always have one name.
source "$(dirname "$0")/lib/test.sh"

serve export --listen 192.0.2.2:2049 --no-delegations
mount_one
spawn holder
must holder open one/file RDWR,CREAT 666
must holder lock one/file write 0 0
expect_error 'give --force.*Linux NFSv4.0 [^ ]*/192.0.2.1' admin drain 192.0.2.1
must holder write one/file before,

admin drain 192.0.2.1 --force
must holder write one/file after
expect_output before,after cat export/file
[[ $(admin clients) == *Linux*/192.0.2.1*Linux*/192.0.2.2* ]] || fail "the client has not moved"
[[ $(admin locks) =~ /file\ +lock[^/]*/192.0.2.1 ]] || fail "the lock is not the old client's"
finish
