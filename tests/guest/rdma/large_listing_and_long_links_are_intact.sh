#!/usr/bin/env bash
# A listing of many reply chunks, and symbolic links too long to go inline.
source "$(dirname "$0")/../lib/test.sh"

mkdir export/dir
printf -v padding '%0200d' 0
(cd export/dir && touch {1..1000}"-$padding")
serve export --no-root-squash
mount_one

expect_rise placed_bytes 200000 ls one/dir >listed
expect_output "$(<listed)" ls export/dir

text=$(seq -s / 1200)
for bytes in 4092 4093 4094 4095; do
    expect_rise read_segments 1 ln -s "${text:0:bytes}" one/link$bytes
    expect_output "${text:0:bytes}" readlink export/link$bytes
done
remount_one
for bytes in 4092 4093 4094 4095; do
    expect_rise placed_bytes $bytes expect_output "${text:0:bytes}" readlink one/link$bytes
done
expect_output 1 rdma_counter connects
finish
