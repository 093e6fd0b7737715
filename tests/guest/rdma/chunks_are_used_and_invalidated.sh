#!/usr/bin/env bash
# Each kind of chunk carries data, and the server's replies invalidate the client's keys.
source "$(dirname "$0")/../lib/test.sh"

# The segments that the client has offered and has not had to invalidate itself. A segment that
# pads a write chunk is never invalidated and would count too, so the reads here need no padding.
remote_invalidations() {
    local name total=0
    for name in {read,write,reply}_segments; do
        total=$((total + $(rdma_counter "$name")))
    done
    echo $((total - $(rdma_counter local_invalidations)))
}

# expect_invalidated_chunk COUNTER COMMAND...
expect_invalidated_chunk() {
    local before after
    before=$(remote_invalidations)
    expect_rise "$1" 1 "${@:2}"
    after=$(remote_invalidations)
    ((after > before)) || fail "no reply to '${*:2}' invalidated a key"
}

head -c 4096 /dev/urandom >page
head -c $((2 << 20)) /dev/urandom >large
mkdir export/dir
touch export/dir/entry-{1..100}
serve export --no-root-squash
mount_one

# The server invalidates the key of a call that has just one, as a transfer of a page does.
expect_invalidated_chunk read_segments cp page one/page
expect_invalidated_chunk write_segments dd if=one/page of=copy iflag=direct bs=4096 count=1
cmp page copy

expect_rise read_segments 2 cp large one/large
expect_rise placed_bytes $((2 << 20)) dd if=one/large of=copy iflag=direct bs=1M
cmp large copy
# A reply chunk is only an offer, so count the bytes in it too.
expect_rise placed_bytes 4097 expect_rise reply_segments 1 ls one/dir
expect_output 1 rdma_counter connects
finish
