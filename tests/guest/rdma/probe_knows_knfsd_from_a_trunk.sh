#!/usr/bin/env bash
# probe finds both connection types of each server, and tells the kernel's server from this one.
source "$(dirname "$0")/../../../scripts/lib/knfsd.sh"
source "$(dirname "$0")/../lib/test.sh"

# probe ARGUMENT...: a line for each address, without the round-trip times.
probe() {
    "$TRUNKLINE" probe --timeout 60 "$@" | tee -a "$TEST_LOG_DIR/probe.log" |
        awk 'NR > 1 && NF == 6 { print $1, $4, $5 }'
}

start_knfsd "$TEST_DIR/export"
trap stop_knfsd EXIT

# The kernel's server listens on every address, and lists none unless it is told to.
expect_output "192.0.2.1 trunk tcp:$KNFSD_TCP_PORT,rdma:$KNFSD_RDMA_PORT" \
    probe "192.0.2.1:$KNFSD_TCP_PORT:/" --rdma-port $KNFSD_RDMA_PORT

# So its second address can only have come from the name.
printf '%s localhost\n' 192.0.2.1 192.0.2.2 >hosts
with_hosts() {
    unshare --mount sh -c 'mount --bind hosts /etc/hosts && exec "$@"' - "$@"
}
with_hosts "$TRUNKLINE" bench --trunks "localhost:$KNFSD_TCP_PORT:/" --workload getattr \
    --connections 2 --warm-up 0 --seconds 2 | tee report
expect_output 2 grep -c "^192.0.2.[12]:$KNFSD_TCP_PORT$" <(sed -n 's/^Trunks: //p' report | tr , '\n')

cat >config.toml <<END
state_dir = "$TEST_DIR/state"

[[endpoint]]
address = "192.0.2.1"
transports = ["tcp", "rdma"]

[[endpoint]]
address = "192.0.2.2"

[[export]]
name = "/"
path = "$TEST_DIR/export"
clients = ["192.0.2.0/24"]
replicas = ["192.0.2.3:$KNFSD_TCP_PORT:/"]
END
start_server --config config.toml
expect_output "192.0.2.1 trunk tcp:2049,rdma:$RDMA_PORT
192.0.2.2 trunk tcp:2049
192.0.2.3 replica tcp:$KNFSD_TCP_PORT" probe 192.0.2.1:/
stop_server
