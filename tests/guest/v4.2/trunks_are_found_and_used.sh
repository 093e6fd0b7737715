#!/usr/bin/env bash
# The client learns the other addresses from fs_locations, and spreads one session over them.
source "$(dirname "$0")/../lib/test.sh"

# Prints the calls that each of the first client's connections has sent.
calls_by_connection() {
    awk -v point="$TEST_DIR/one" '$1 == "device" { ours = $5 == point } ours && $1 == "xprt:" { print $8 }' \
        /proc/self/mountstats
}

serve export --no-root-squash --listen=192.0.2.{2,3,4}:2049
MOUNT_OPTIONS+=,trunkdiscovery,max_connect=4
mount_one
head -c 8M /dev/urandom >data
dd if=data of=one/file bs=16k oflag=direct status=none
cmp data export/file

mapfile -t counts < <(calls_by_connection)
echo "Calls on each connection: ${counts[*]}" | tee "$TEST_LOG_DIR/figures"
((${#counts[@]} == 4)) || fail "there are ${#counts[@]} connections"
for count in "${counts[@]}"; do
    ((count > 50)) || fail "a connection has carried only $count calls"
done
expect_output 2 grep -c . <(admin clients)
for address in 192.0.2.{1..4}; do
    [[ $(admin clients) == *$address* ]] || fail "$address is missing: $(admin clients)"
done
finish
