# shellcheck shell=bash
# Two servers, A and B, for the one directory `export`, and clients that can follow it between them.

readonly ADDRESS_A=192.0.2.1 ADDRESS_B=192.0.2.2
[[ $VERSION != 4.0 ]] || MOUNT_OPTIONS+=,migration
# shellcheck disable=SC2034 # mount_at reads it.
mounted_path=/vol

# write_config FILE ADDRESS STANDBY LEASE
write_config() {
    local transports='"tcp"'
    [[ $TRANSPORT == tcp ]] || transports+=', "rdma"'
    echo "lease_seconds = $4
[[endpoint]]
address = \"$2\"
transports = [$transports]
[[export]]
name = \"/vol\"
path = \"export\"
clients = [\"192.0.2.0/24\", \"198.51.100.0/24\"]
root_squash = false
privileged_ports = false
standby = $3
[migration]
listen = \"$2:2050\"
key_file = \"peer.key\"" >"$1"
}

# serve_both LEASE: A is the other server, since a test may kill it. B is the one that `finish` stops.
serve_both() {
    echo 'the secret of two test servers' >peer.key
    write_config a.toml $ADDRESS_A false "$1"
    write_config b.toml $ADDRESS_B true "$1"
    start_other_server --config a.toml
    start_server --config b.toml
}

on_a() {
    "$TRUNKLINE" "$@" --state-dir "$TEST_DIR/other-state"
}

# mount_rival ADDRESS. A host name would not do: the kernel thread that follows a move has the first one. And the second
# network namespace has no RDMA.
mount_rival() {
    ip netns exec second sh -c 'echo rival >/sys/fs/nfs/net/nfs_client/identifier'
    TRANSPORT=tcp mount_at two "$1" nsenter --net=/run/netns/second
}

# wait_for DESCRIPTION COMMAND...: the test's own time limit bounds it.
wait_for() {
    echo "Waiting for: $1"
    until "${@:2}"; do
        sleep 0.2
    done
}

# is_mounted_from POINT ADDRESS
is_mounted_from() {
    [[ $(</proc/mounts) =~ " $TEST_DIR/$1 nfs4 "[^\ ]*",addr=$2 " ]]
}
