# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # It shares its variables with scripts/bench and bench-runs.sh.
# The parts of scripts/bench that measure beside NFS-Ganesha. Both servers export the same directory.

readonly IDLE_SECONDS=10 COLD_FILE_MIB=4096 USER_ID=1000
readonly AS_USER=(--uid "$USER_ID" --gid "$USER_ID")
ganesha_port=${FIRST_PORT:-12049}
own_port=$((ganesha_port + 1)) floor_port=$((ganesha_port + 2))

# begin_part NAME HEADING
begin_part() {
    work=$(mktemp -d "$(realpath "$scratch")/trunkline-bench.XXXXXX")
    results=$out/$1.jsonl place=$2
    : >"$results"
    install -d -o $USER_ID -g $USER_ID "$work/export"
    ticks_before=$(ticks)
}

end_part() {
    local stolen_before all_before stolen all
    read -r stolen_before all_before <<<"$ticks_before"
    read -r stolen all < <(ticks)
    [[ -s $results ]] || return 0
    report "$results"
    echo "$(findmnt -no FSTYPE -T "$work" | tail -n 1), Linux $(uname -r);" \
        "$((100 * (stolen - stolen_before) / (all - all_before)))% of the time was stolen."
}

# The ticks that a hypervisor has taken from this machine, and all ticks.
ticks() {
    awk '/^cpu / { print $9, $2 + $3 + $4 + $5 + $6 + $7 + $8 + $9 }' /proc/stat
}

# The nanoseconds that a process's threads have run, but for its helpers, which end when they are idle.
run_nanos() {
    grep -L nfs-helper /proc/"$1"/task/*/comm | sed 's/comm$/schedstat/' | xargs cat |
        awk '{ sum += $1 } END { printf "%.0f", sum }'
}

start_ganesha() {
    mkdir -p "$work/recovery" /var/run/ganesha
    cat >"$work/ganesha.conf" <<END
NFS_CORE_PARAM {
    Bind_addr = 127.0.0.1; NFS_Port = $ganesha_port; Protocols = 4;
    Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false;
}
NFSV4 { Graceless = true; Only_Numeric_Owners = true; RecoveryRoot = "$work/recovery"; }
NFS_KRB5 { Active_krb5 = false; }
EXPORT {
    Export_Id = 1; Path = "$work/export"; Pseudo = /export; Access_Type = RW;
    Squash = No_Root_Squash; SecType = sys; FSAL { Name = VFS; }
}
END
    start ganesha "$ganesha_port" ganesha.nfsd -F -f "$work/ganesha.conf" \
        -L "$work/ganesha.log" -p "$work/ganesha.pid"
}

# make_tree NAME DIRECTORIES BYTES: each has 1,000 files of that size, which belong to the user.
make_tree() {
    local dir
    for dir in $(seq "$2"); do
        mkdir -p "$work/export/$1/$dir"
        if (($3)); then
            head -c $((1000 * $3)) /dev/urandom | split -b "$3" -d -a 3 - "$work/export/$1/$dir/file-"
        else
            seq -f "$work/export/$1/$dir/file-%03g" 0 999 | xargs -d '\n' touch
        fi
    done
    chown -R $USER_ID:$USER_ID "$work/export/$1"
    sync --file-system "$work"
}

make_cold_file() {
    mkdir "$work/export/cold"
    dd if=/dev/urandom of="$work/export/cold/file" bs=1M count=$COLD_FILE_MIB conv=fsync status=none
    chown -R $USER_ID:$USER_ID "$work/export/cold"
}

# Takes the cold file out of the page cache.
drop_cached_pages() {
    dd if="$work/export/cold/file" iflag=nocache count=0 status=none
}

# measure_fio ROW SERVER DIRECT: the cold reads, with no server in between, on the server's core.
measure_fio() {
    drop_cached_pages
    client_core=$server_core record "$1" "$2" '.jobs[0].read | {rate: .iops, bytes: 4096}' fio --name=job \
        --filename="$work/export/cold/file" --readonly --rw=randread --bs=4k --iodepth=32 --direct="$3" \
        --ioengine=io_uring --norandommap --randrepeat=0 --ramp_time=500ms --time_based \
        --runtime="${run_seconds}s" --output-format=json
}

is_chosen() {
    ((${#chosen[@]} == 0)) || [[ " ${chosen[*]} " == *" $1 "* ]]
}

# A virtual machine may give idle pages back to its host within minutes.
cache_tree() {
    find "$work/export/tree" -type f -exec cat {} + >/dev/null
}

# in_turn ROW PATH WORKLOAD [FLAG...]: it calls $before ahead of each run, and $also with its own arguments
# after each pair of runs.
in_turn() {
    local _
    is_chosen "$3" || return 0
    for _ in $(seq "$ROUNDS"); do
        "${before:-true}"
        measure "$1" Trunkline "127.0.0.1:$own_port:/$2" -w "${@:3}" --server-pid "${pids[trunkline]}"
        "${before:-true}"
        measure "$1" Ganesha "127.0.0.1:$ganesha_port:/export/$2" -w "${@:3}" --server-pid "${pids[ganesha]}"
        "${also:-true}" "$@"
    done
}

buffered_fio() {
    measure_fio "$1" floor 0
}

as_a_site() {
    begin_part site 'As a site loads it'
    [[ ${chosen[*]:-tree-} != *tree-* ]] || make_tree tree 100 4096
    start_trunkline trunkline "$work/export" "127.0.0.1:$own_port"
    start_ganesha
    in_turn tree-getattr tree tree-getattr --existing "${AS_USER[@]}"
    before=cache_tree in_turn tree-read tree tree-read --existing "${AS_USER[@]}"
    in_turn tree-readdir tree tree-readdir --existing -c 2 "${AS_USER[@]}"
    in_turn write-sync '' write-sync "${AS_USER[@]}"
    in_turn write-4k '' write-4k --one-file "${AS_USER[@]}"
    in_turn 'getattr by 64' '' getattr --one-file -c 64 -d 1 "${AS_USER[@]}"
    ! is_chosen cold-read || make_cold_file
    before=drop_cached_pages also=buffered_fio in_turn cold-read cold cold-read --existing "${AS_USER[@]}"
    end_part
    ((${#chosen[@]})) || jq -rs -L "$lib" -f "$lib/bench-chart.jq" "$results" >"$repo/docs/ratios.svg"
    clean_up
}

versions_and_floor() {
    compare_versions "$1" "127.0.0.1:$own_port:/" -w "${@:3}"
    [[ " getattr read-4k read-1m " != *" $3 "* ]] ||
        measure "$1" floor "127.0.0.1:$floor_port:/" -w "${@:3}" --no-data-check
}

measure_idle() {
    local busy
    busy=$(run_nanos "${pids[trunkline]}")
    sleep $IDLE_SECONDS
    busy=$(($(run_nanos "${pids[trunkline]}") - busy))
    printf 'Idle, Trunkline uses %.3f%% of a core.\n' "$(jq -n "$busy / 1e7 / $IDLE_SECONDS")"
}

on_one_file() {
    local workload also=versions_and_floor
    begin_part hot 'One hot file'
    # Ganesha does not sync a create or a remove.
    start_trunkline trunkline "$work/export" "127.0.0.1:$own_port" --no-root-squash --no-sync
    start_ganesha
    start floor "$floor_port" "$out/floor" "127.0.0.1:$floor_port" "127.0.0.1:$own_port"
    for workload in getattr lookup read-4k write-4k open-close lock create; do
        in_turn $workload '' $workload --one-file
    done
    in_turn read-1m '' read-1m
    in_turn write-1m '' write-1m
    in_turn 'getattr, one at a time' '' getattr -c 1 -d 1
    end_part
    ((${#chosen[@]})) || measure_idle
    clean_up
}
