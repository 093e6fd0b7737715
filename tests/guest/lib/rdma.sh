# shellcheck shell=bash
# The Linux client's RDMA counters.

# The fields of an `xprt: rdma` line of mountstats, as xprt_rdma_print_stats in Linux has them.
#   *_segments           offered to the server, in read, write and reply chunks
#   placed_bytes         what the server says it put in write and reply chunks
#   bad_replies          those that do not decode, and RDMA_ERROR
#   position_zero_calls  calls that went whole in a read chunk
#   local_invalidations  segments that the server's reply did not invalidate
declare -rA RDMA_FIELDS=([connects]=5 [bad_xids]=10 [read_segments]=13 [write_segments]=14
    [reply_segments]=15 [placed_bytes]=17 [bad_replies]=22
    [position_zero_calls]=23 [local_invalidations]=27)

# mount_statistic POINT LABEL FIELD: a field of the mount's line that starts with the label.
mount_statistic() {
    awk -v point="$TEST_DIR/$1" -v label="$2" -v field="$3" '
        $1 == "device" { chosen = $5 == point }
        chosen && $1 == label { print $field; found = 1 }
        END { exit !found }' /proc/self/mountstats
}

# rdma_counter NAME: of the first client.
rdma_counter() {
    mount_statistic one xprt: "${RDMA_FIELDS[$1]}"
}

# expect_rise NAME LEAST COMMAND...: the command raises the counter by that much or more.
expect_rise() {
    local before after
    before=$(rdma_counter "$1")
    "${@:3}"
    after=$(rdma_counter "$1")
    ((after - before >= $2)) || fail "'${*:3}' took $1 from $before to $after, not up by $2"
}

# The client can hide these by sending again. Its count of failed marshals is no fault: that rises
# whenever it has to add to its pool of memory regions.
expect_no_rdma_faults() {
    local rest fields name field
    rest=$(</proc/self/mountstats)
    while [[ $rest =~ (xprt:.rdma[\ 0-9]+)(.*) ]]; do
        rest=${BASH_REMATCH[2]}
        read -ra fields <<<"${BASH_REMATCH[1]}"
        for name in bad_xids bad_replies; do
            field=${RDMA_FIELDS[$name]}
            [[ ${fields[field - 1]} == 0 ]] || fail "the client counts $name: ${fields[*]}"
        done
    done
}

# expect_sizes_intact INLINE_BYTES
expect_sizes_intact() {
    python3 -IS "${BASH_SOURCE[0]%/*}/sizes.py" "$1" "${RDMA_FIELDS[read_segments]}" \
        "${RDMA_FIELDS[write_segments]}"
}
