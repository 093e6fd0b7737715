#!/usr/bin/env bash
# Two machines with one host name have one client name, and the log says so.
# TCP only: over RDMA the second client cannot have a network namespace of its own.
source "$(dirname "$0")/lib/test.sh"

# Other tests give the second network namespace an identifier, and that cannot be taken back.
ip -batch - <<END
netns add twin
link add twin0 type veth peer name twin1 netns twin
address add 198.51.100.253/30 dev twin0
link set twin0 up
END
ip -netns twin -batch - <<END
link set lo up
address add 198.51.100.254/30 dev twin1
link set twin1 up
route add 192.0.2.0/24 via 198.51.100.253
END

serve export
mount_one
mount_at two "$server_address" nsenter --net=/run/netns/twin
grep -E 'WARN.*"Linux NFSv4.* 198\.51\.100\.254 .* 192\.0\.2\.1.*nfs4_unique_id' "$TEST_LOG_DIR/server.log" ||
    fail "there is no warning"
unmount two
ip link delete twin0
ip netns delete twin
finish
