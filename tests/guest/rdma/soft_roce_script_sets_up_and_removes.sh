#!/usr/bin/env bash
# scripts/soft-roce can be repeated, names a remedy for each failure, and prints commands that work.
source "$(dirname "$0")/../lib/test.sh"

# An ordinary user may be unable to reach the checkout.
install -m 755 "$lib/../../../scripts/soft-roce" .

devices_on_lab1() {
    rdma link | awk '$NF == "lab1" { count++ } END { print count + 0 }'
}

expect_one_message 'needs root.*sudo' as_user ./soft-roce lab1
expect_one_message 'rdma tool is missing.*iproute2' env PATH=/nowhere "$BASH" soft-roce lab1
expect_one_message "no interface called 'lab9'.*ip link" ./soft-roce lab9
expect_one_message 'no provider.*ibverbs-providers' without /etc/libibverbs.d ./soft-roce lab1
expect_one_message 'do not load.*rdma_rxe.*Boot a kernel' without /usr/lib/modules ./soft-roce lab1
expect_error usage: ./soft-roce --remove
expect_output 0 devices_on_lab1

./soft-roce lab1 | grep 'lab1 needs to be up, with an address' >/dev/null
./soft-roce lab1 | grep 'has the soft-RoCE device rxe1 already' >/dev/null
expect_output 1 devices_on_lab1
expect_output 'Removed rxe1 from lab1.' ./soft-roce --remove lab1
expect_output 'lab1 has no soft-RoCE device.' ./soft-roce --remove lab1
expect_output 0 devices_on_lab1

./soft-roce lab0 >advice
read -ra serve_flags < <(sed -n 's/^ *trunkline serve DIR //p' advice)
read -ra mount_arguments < <(sed -n 's|^ *sudo mount \(.*\) /mnt$|\1|p' advice)
echo hello >export/greeting
start_server export "${serve_flags[@]}"
expect_one_message 'rxe0 is in use by trunkline.*stop' ./soft-roce --remove lab0
mount "${mount_arguments[@]}" one
expect_output hello cat one/greeting
expect_output rdma mount_statistic one xprt: 2
finish
