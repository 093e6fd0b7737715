#!/usr/bin/env bash
# Buffered and direct transfers are intact on both sides of each size at which their form changes.
source "$(dirname "$0")/../lib/test.sh"

serve export --no-root-squash
mount_one
expect_sizes_intact 4096
expect_output 1 rdma_counter connects
finish
