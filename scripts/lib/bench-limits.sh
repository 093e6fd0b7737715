# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # It shares its variables with scripts/bench and its other parts.
# The part of scripts/bench that holds Trunkline against a reference other than a peer.

thaw() {
    [[ ! -d $work/frozen ]] || fsfreeze --unfreeze "$work/frozen" 2>/dev/null || true
}

unmount_frozen() {
    [[ ! -d $work/frozen ]] || umount "$work/frozen" || true
}

stop_trunkline() {
    kill "${pids[trunkline]}"
    wait "${pids[trunkline]}" || true
}

# measure_own ROW SERVER PATH WORKLOAD [FLAG...]
measure_own() {
    measure "$1" "$2" "127.0.0.1:$own_port:/$3" -w "${@:4}" "${AS_USER[@]}" --server-pid "${pids[trunkline]}"
}

direct_reads() {
    local row='cold-read with direct I/O, over fio' _
    make_cold_file
    start_trunkline trunkline "$work/export" "127.0.0.1:$own_port" --direct-io
    for _ in $(seq "$ROUNDS"); do
        drop_cached_pages
        measure_own "$row" Trunkline cold cold-read --existing
        measure_fio "$row" Reference 1
    done
    stop_trunkline
    rm -r "$work/export/cold"
}

# Sets `footprint` to a sentence.
many_files() {
    local row='tree-getattr on 1,000,000 files, over 100,000' descriptors _
    # Long enough for most files to have been asked for once.
    local warm_up_seconds=10
    make_tree tree 1000 0
    start_trunkline trunkline "$work/export" "127.0.0.1:$own_port"
    for _ in $(seq "$ROUNDS"); do
        measure_own "$row" Reference tree tree-getattr --existing
        measure_own "$row" Trunkline tree tree-getattr --existing --files 1000000
    done
    descriptors=(/proc/"${pids[trunkline]}"/fd/*)
    footprint=$("$trunkline" status --state-dir "$work/trunkline-state" --json | jq -r \
        --argjson peak "$(awk '/^VmHWM/ { print $2 }' "/proc/${pids[trunkline]}/status")" \
        '.exports[0].metadata_cache | "With 1,000,000 files the cache has \(.used_bytes / 1048576 | round) of its"
        + " \(.max_bytes / 1048576 | round) MiB, and the process at most \($peak / 1024 | round) MiB"')
    footprint+=" and ${#descriptors[@]} descriptors."
    stop_trunkline
}

frozen_export() {
    local row='getattr beside a frozen export, over beside an idle one' name load _
    mkdir "$work/frozen"
    truncate -s 256M "$work/image"
    mkfs.ext4 -q -E "root_owner=$USER_ID:$USER_ID" "$work/image"
    mount -o loop "$work/image" "$work/frozen"
    {
        printf '[[endpoint]]\naddress = "127.0.0.1:%s"\n' "$own_port"
        for name in export frozen; do
            printf '[[export]]\nname = "/%s"\npath = "%s"\nclients = ["127.0.0.1"]\n' $name $name
            printf 'privileged_ports = false\nstorage_deadline_seconds = 1\n'
        done
    } >"$work/two.toml"
    start trunkline "$own_port" "$trunkline" serve --config "$work/two.toml" --cores "$server_core-$server_core" \
        --state-dir "$work/two-state"
    for _ in $(seq "$ROUNDS"); do
        measure_own "$row" Reference export getattr
        taskset -c "$client_core" "$trunkline" bench "127.0.0.1:$own_port:/frozen" -w write-4k "${AS_USER[@]}" \
            --seconds 600 >/dev/null 2>&1 &
        load=$!
        sleep 2
        fsfreeze --freeze "$work/frozen"
        sleep 2
        measure_own "$row" Trunkline export getattr
        [[ $("$trunkline" status --state-dir "$work/two-state" --json | jq -r '.exports[1].state') == unresponsive ]] ||
            die "the frozen export had no load"
        thaw
        kill "$load"
        wait "$load" || true
    done
    stop_trunkline
}

at_the_limits() {
    local footprint
    begin_part limits Limits
    frozen_export
    direct_reads
    many_files
    end_part
    echo "$footprint"
    clean_up
}
