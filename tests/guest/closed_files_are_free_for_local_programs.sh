#!/usr/bin/env bash
# Five seconds after a client closes a file that it wrote, programs on the server have heard
# CLOSE_WRITE, and can read it without blocking or run it.
# TCP only: what local programs see does not depend on the transport.
source "$(dirname "$0")/lib/test.sh"
source "$(dirname "$0")/lib/delegations.sh"

serve export --no-root-squash
mount_one
spawn writer
spawn watcher
prepare_for_delegations writer one
must watcher watch export

# Each program gets files of its own, since its first attempt would recall a delegation.
for name in grep tar; do
    echo data >one/$name-wronly
    must writer open one/$name-rdwr RDWR,CREAT
    expect_delegation $name-rdwr write
    must writer write_cached one/$name-rdwr data
    must writer close one/$name-rdwr
done
cp /bin/true one/run-wronly
must writer open one/run-rdwr RDWR,CREAT 755
cat /bin/true >one/run-rdwr
must writer close one/run-rdwr
sleep 5

expect_output "$(echo {grep,run,tar}-{rdwr,wronly})" ask watcher closed export 0
for access in wronly rdwr; do
    # Both open with O_NONBLOCK.
    expect_output data grep -rh data export --include "grep-$access"
    tar -cf archive.tar "export/tar-$access"
    expect_output data tar -xOf archive.tar
    "export/run-$access"
done
finish
