# shellcheck shell=bash
# What every guest test starts with. It runs in a directory on ext4 that holds:
#   export   what the server serves      one   the first client's mount point
#   state    its state directory         two   the second client's
# $TRANSPORT is tcp or rdma, $SECURITY is sys or a flavor of Kerberos, and $VERSION is 4.0 to 4.2.

# Starting a program is slow under emulation, so what every test runs keeps to bash where it can.
lib=${BASH_SOURCE[0]%/*}
source "$lib/../../lib/expect.sh"
source "$lib/../../lib/server.sh"
source "$lib/constants.sh"
source "$lib/process.sh"
source "$lib/rdma.sh"
source "$lib/tree.sh"

readonly AS_USER=(setpriv "--reuid=$USER_ID" "--regid=$USER_ID" --clear-groups env "HOME=$TEST_DIR/home")
# A test may change these, and add to MOUNT_OPTIONS, before it serves or mounts.
[[ $VERSION == 4.2 ]] || MOUNT_OPTIONS+=,vers=$VERSION
server_address=192.0.2.1
mounted_path=/
allowed=(192.0.2.0/24 198.51.100.0/24 203.0.113.0/24)

as_user() {
    "${AS_USER[@]}" "$@"
}

# without DIRECTORY COMMAND...: the command finds the directory empty.
without() {
    # shellcheck disable=SC2016 # The inner shell expands them.
    unshare --mount sh -c 'mount -t tmpfs empty "$0" && exec "$@"' "$@"
}

# serve (DIRECTORY | --memory) [FLAG...]
serve() {
    local flags
    read -ra flags <<<"$SERVE_FLAGS"
    [[ $TRANSPORT == tcp ]] || flags+=(--rdma "$server_address:$RDMA_PORT" --rdma "$SECOND_RDMA_ADDRESS:$RDMA_PORT")
    [[ $SECURITY == sys ]] || flags+=(--security "$SECURITY" --keytab /run/realm/server.keytab)
    start_server "$@" --listen "$server_address:2049" "${allowed[@]/#/--allow=}" "${flags[@]}"
}

# serve_config ADDRESS...: serves the exports on standard input, on each address over $TRANSPORT.
serve_config() {
    local address
    {
        echo "$(</dev/stdin)"
        for address; do
            printf '[[endpoint]]\naddress = "%s"\ntransports = "%s"\n' "$address" "$TRANSPORT"
        done
    } >config.toml
    start_server --config config.toml
}

# Has the server run as the ordinary user, who then owns the export.
drop_server_privilege() {
    chown -R $USER_ID:$USER_ID export state
    server_launcher=("${AS_USER[@]}")
    [[ $TRANSPORT == tcp ]] || server_launcher=(prlimit --memlock=unlimited "${AS_USER[@]}")
}

# mount_at POINT ADDRESS [LAUNCHER...]
mount_at() {
    local options=$MOUNT_OPTIONS protocol=$TRANSPORT
    [[ $2 != *:* ]] || protocol+=6
    [[ $TRANSPORT == tcp ]] || options+=,proto=$protocol,port=$RDMA_PORT
    [[ $SECURITY == sys ]] || options+=,sec=$SECURITY
    "${@:3}" mount -t nfs -o "$options" "$2:$mounted_path" "$1" || return
    [[ $(</proc/mounts) =~ " $TEST_DIR/$1 nfs4 "[^\ ]*",vers=$VERSION,"[^\ ]*"proto=$protocol,"[^\ ]*"sec=$SECURITY," ]] ||
        fail "$1 is not mounted over $VERSION and $protocol with $SECURITY"
}

mount_one() {
    mount_at one "$server_address"
}

# The kernel keeps NFS client state for each network namespace and server address, and builds the
# client's identity from the host name, so this mount is another machine to the server. Soft-RoCE
# works in the first namespace alone, so there it is the address that differs.
mount_two() {
    local renamed=(unshare --uts sh -c 'echo second >/proc/sys/kernel/hostname && exec "$@"' -)
    if [[ $TRANSPORT == tcp ]]; then
        mount_at two "$server_address" nsenter --net=/run/netns/second "${renamed[@]}"
    else
        mount_at two "$SECOND_RDMA_ADDRESS" "${renamed[@]}"
    fi
}

# unmount POINT...
unmount() {
    expect_no_rdma_faults
    umount --internal-only "$@"
}

# Leaves the first client with nothing cached.
remount_one() {
    unmount one
    mount_one
}

# calls_sent OPERATION: how many of them the first client has sent.
calls_sent() {
    awk -v point="$TEST_DIR/one" -v name="^$1(_NOATTR)?:" '$1 == "device" { ours = $5 == point }
        ours && $1 ~ name { count += $2 } END { print count }' /proc/self/mountstats
}

# Prints the failed operations that either client has seen in this test.
nfs_errors() {
    cat "$TRACING/trace"
}

# Every test ends with this. The client recovers in silence from some faults, so look for them too.
finish() {
    local point points=()
    end_processes
    for point in one two; do
        [[ $(</proc/mounts) != *" $TEST_DIR/$point "* ]] || points+=("$point")
    done
    ((${#points[@]} == 0)) || unmount "${points[@]}"
    stop_server
    [[ ! $(<"$TRACING/trace") =~ \((BAD_SEQID|BADXDR|SERVERFAULT)\) ]] || fail "the server gave ${BASH_REMATCH[1]}"
}

cd "$TEST_DIR" || exit
umask 022
