# shellcheck shell=bash
# Starts and stops the kernel's NFS server. For the guest alone: it takes over the machine's exports.

# Away from the standard ports, which are Trunkline's.
readonly KNFSD_TCP_PORT=12049 KNFSD_RDMA_PORT=20050

# start_knfsd DIRECTORY: serves it as / to the guest's addresses, with 8 threads.
start_knfsd() {
    modprobe --all nfsd rpcrdma
    mountpoint -q /proc/fs/nfsd || mount -t nfsd nfsd /proc/fs/nfsd
    # By default the largest transfer shrinks with the machine's memory.
    echo $((1 << 20)) >/proc/fs/nfsd/max_block_size
    exportfs -i -o rw,fsid=0,no_root_squash,insecure,no_subtree_check "192.0.2.0/24:$1"
    rpc.mountd --foreground --no-nfs-version 2 --no-nfs-version 3 \
        2> >(grep -v '^rpc.mountd: \(Version\|v4.0 client\|Caught signal\)' >&2) &
    mountd_pid=$!
    rpc.nfsd --no-nfs-version 3 --nfs-version 4.0 --grace-time 10 --port $KNFSD_TCP_PORT \
        --rdma=$KNFSD_RDMA_PORT 8
    # Nobody has anything to reclaim. Where this is refused, clients wait for the 10 seconds.
    echo Y >/proc/fs/nfsd/v4_end_grace || true
}

stop_knfsd() {
    rpc.nfsd 0
    exportfs -ua
    kill "$mountd_pid"
    wait "$mountd_pid" || true
}
