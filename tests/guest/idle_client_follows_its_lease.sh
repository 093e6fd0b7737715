#!/usr/bin/env bash
# A client that only holds a lock and a delegation hears of a move by NFS4ERR_LEASE_MOVED.
# TCP only: export_moves_under_a_writer follows a move over RDMA.
source "$(dirname "$0")/lib/test.sh"
source "$(dirname "$0")/lib/migration.sh"

readonly LEASE=6

serve_both $LEASE
mount_at one $ADDRESS_A
spawn holder
spawn rival
# A file that a local program has open is not delegated, so the server knows of the first lock alone.
install -m 666 /dev/null export/locked
spawn neighbour
must neighbour open export/locked RDWR
for file in locked delegated; do
    must holder open one/$file RDWR,CREAT 666
    must holder lock one/$file write 0 0
done
expect_output 1 calls_sent LOCK
must holder write one/delegated cached
[[ $(on_a migrate /vol --to $ADDRESS_B:2050) == *"locks 1, delegations 1"* ]] || fail "no delegation has moved"

wait_for "the idle client at B" is_mounted_from one $ADDRESS_B
[[ $(on_a status) != *"have not asked"* ]] || fail "A is still waiting for the client"
stop_other_server
sleep $((LEASE + 1))
[[ $(admin status) == *"locks 1, delegations 1"* ]] || fail "B has $(admin status)"
mount_rival $ADDRESS_B
for file in locked delegated; do
    must rival open two/$file
    expect_output EAGAIN ask rival lock two/$file write 0 0
done
expect_output cached ask rival read two/delegated
[[ $(admin status) == *"locks 2, delegations 0"* ]] || fail "B has $(admin status)"
finish
