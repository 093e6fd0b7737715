#!/usr/bin/env bash
# Two machines with one host name have one client name, and the log says so.
# TCP only: over RDMA the second client cannot have a network namespace of its own.
source "$(dirname "$0")/lib/test.sh"

serve export
mount_one
mount_at two "$server_address" nsenter --net=/run/netns/second
grep -E 'WARN.*"Linux NFSv4.* 198\.51\.100\.2 .* 192\.0\.2\.1.*nfs4_unique_id' "$TEST_LOG_DIR/server.log" ||
    fail "there is no warning"
finish
