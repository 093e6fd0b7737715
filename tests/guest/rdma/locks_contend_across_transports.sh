#!/usr/bin/env bash
# TCP and RDMA share one state table.
source "$(dirname "$0")/../lib/test.sh"

touch export/file
serve export --no-root-squash
mount_one
TRANSPORT=tcp mount_two
spawn rdma
spawn tcp
must rdma open one/file
must tcp open two/file

must tcp lock two/file write 0 100
expect_output EAGAIN ask rdma lock one/file write 99 1
expect_output 'write 0 100' ask rdma conflict one/file read 0 0
must rdma lock one/file write 100 100
expect_output EAGAIN ask tcp lock two/file read 100 1

must tcp write two/file guarded
must tcp lock two/file none 0 0
must rdma lock one/file write 0 100
expect_output guarded ask rdma read one/file
finish
