#!/usr/bin/env bash
# The connection is broken again and again under buffered and direct writes, and all of them arrive.
source "$(dirname "$0")/../lib/test.sh"

readonly BREAKS=5

# keep_writing NAME [OPERAND...]: one file after another, until told to stop.
keep_writing() {
    local number=0
    until [[ -e stop ]]; do
        number=$((number + 1))
        dd if=original "of=one/$1-$number" bs=1048577 conv=fsync status=none "${@:2}"
    done
}

# Setting a transport's address, even to what it was, makes the client drop the connection. If that
# finds the transport locked by a sender, Linux 6.12 does not wake it afterwards, so it is tried anew.
break_connection() {
    local file
    for file in /sys/kernel/sunrpc/xprt-switches/*/xprt-*-rdma/dstaddr; do
        eventually timeout --foreground --signal=KILL 3 cp address "$file"
    done
}

# has_passed NAME VALUE
has_passed() {
    (($(rdma_counter "$1") > $2))
}

writes_sent_again() {
    awk '$1 == "WRITE:" { print $3 - $2 }' /proc/self/mountstats
}

head -c 3000001 /dev/urandom >original
echo "$server_address" >address
serve export --no-root-squash
mount_one
keep_writing buffered &
buffered=$!
keep_writing direct oflag=direct &
direct=$!

# Only a break that catches a WRITE under way counts.
breaks=0
while ((breaks < BREAKS)); do
    eventually has_passed read_segments "$(rdma_counter read_segments)"
    connects=$(rdma_counter connects)
    repeated=$(writes_sent_again)
    break_connection
    eventually has_passed connects "$connects"
    eventually has_passed read_segments $(($(rdma_counter read_segments) + 16))
    (($(writes_sent_again) == repeated)) || breaks=$((breaks + 1))
done
touch stop
wait $buffered
wait $direct
echo "$(rdma_counter connects) connections, $(writes_sent_again) WRITEs sent again"

for file in export/buffered-* export/direct-*; do
    cmp original "$file"
done
expect_output "$(ls one)" ls export
finish
