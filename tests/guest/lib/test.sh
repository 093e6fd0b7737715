# shellcheck shell=bash
# What every guest test starts with. It runs in a directory on ext4 that holds:
#   export   what the server serves      one   the first client's mount point
#   state    its state directory         two   the second client's

lib=$(dirname "${BASH_SOURCE[0]}")
source "$lib/../../lib/expect.sh"
source "$lib/../../lib/server.sh"
source "$lib/process.sh"
source "$lib/tree.sh"

readonly USER_ID=4000
readonly AS_USER=(setpriv "--reuid=$USER_ID" "--regid=$USER_ID" --clear-groups env "HOME=$TEST_DIR/home")
# A test may change these, and add to MOUNT_OPTIONS, before it serves or mounts.
server_address=192.0.2.1
allowed=(192.0.2.0/24 198.51.100.0/24)

as_user() {
    "${AS_USER[@]}" "$@"
}

# serve (DIRECTORY | --memory) [FLAG...]
serve() {
    local flags
    read -ra flags <<<"$SERVE_FLAGS"
    start_server "$@" --listen "$server_address:2049" "${allowed[@]/#/--allow=}" "${flags[@]}"
}

# Has the server run as the ordinary user, who then owns the export.
drop_server_privilege() {
    chown -R $USER_ID:$USER_ID export state
    server_launcher=("${AS_USER[@]}")
}

mount_one() {
    mount -t nfs -o "$MOUNT_OPTIONS" "$server_address:/" one
}

# The kernel keeps NFS client state for each network namespace and builds the client's identity from
# the host name, so this mount is another machine to the server.
mount_two() {
    nsenter --net=/run/netns/second unshare --uts sh -c 'hostname second && exec "$@"' - \
        mount -t nfs -o "$MOUNT_OPTIONS" "$server_address:/" two
}

# Leaves the first client with nothing cached.
remount_one() {
    umount one
    mount_one
}

# Prints the failed operations that either client has seen in this test.
nfs_errors() {
    cat "$TRACING/trace"
}

# Every test ends with this. The client recovers in silence from some faults, so look for them too.
finish() {
    local point
    end_processes
    for point in one two; do
        ! grep -q " $TEST_DIR/$point " /proc/mounts || umount $point
    done
    stop_server
    ! nfs_errors | grep -E '\((BAD_SEQID|BADXDR|SERVERFAULT)\)' || fail "the server gave the errors above"
}

cd "$TEST_DIR" || exit
umask 022
mkdir one two
mkdir -m 777 export
mkdir -m 700 state
install -d -o $USER_ID -g $USER_ID home
