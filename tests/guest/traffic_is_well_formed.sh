#!/usr/bin/env bash
# Captures two clients' varied work, for the file of this name in host/ to decode.
# TCP only: soft-RoCE's packets to its own machine pass no interface, so there is nothing to capture.
source "$(dirname "$0")/lib/test.sh"

readonly LAST_NAME=end-of-the-capture

make_tree original
serve export --no-root-squash
tcpdump --interface=any -n --buffer-size=65536 --packet-buffered --relinquish-privileges=root \
    -w - tcp port 2049 >traffic.pcap 2>tcpdump.out &
capture=$!
eventually grep -qs 'listening on' tcpdump.out
mount_one
mount_two

copy_tree original one/tree
expect_same_tree original two/tree
stat --file-system one
mv one/tree/plain one/file
expect_error 'not empty' rmdir one/tree

spawn first
spawn second
must first open one/file
must second open two/file
must first lock one/file write 0 10
expect_output EAGAIN ask second lock two/file write 5 10
expect_output 'write 0 10' ask second conflict two/file read 0 0
must first lock one/file none 0 0
rm -r one/tree

# tcpdump lags behind the traffic, and loses what it has not written when it is stopped.
expect_error 'No such file' stat one/$LAST_NAME
eventually grep -q $LAST_NAME traffic.pcap
kill -TERM $capture
wait $capture
grep -x '0 packets dropped by kernel' tcpdump.out || fail "the capture has gaps: $(<tcpdump.out)"
cp traffic.pcap "$TEST_LOG_DIR/"
finish
