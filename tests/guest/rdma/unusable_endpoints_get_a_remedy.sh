#!/usr/bin/env bash
# A busy port, an address without a device and a machine without one each give one message.
source "$(dirname "$0")/../lib/test.sh"

another=("$TRUNKLINE" serve --memory --state-dir other-state --listen 127.0.0.1:0 --rdma)
echo hello >export/greeting
serve export

expect_one_message "RDMA on $server_address:$RDMA_PORT: .*in use.*Stop what is using that port" \
    "${another[@]}" "$server_address:$RDMA_PORT"
# The first is this machine's, on an interface without soft-RoCE. The second is nobody's.
for address in 198.51.100.1 192.0.2.99; do
    expect_one_message "RDMA on $address:$RDMA_PORT: .*an interface that .rdma link. shows" \
        "${another[@]}" "$address:$RDMA_PORT"
done
expect_one_message 'no RDMA device.*soft-RoCE' \
    without /dev/infiniband "${another[@]}" "$server_address:20050"

mount_one
expect_output hello cat one/greeting
finish
