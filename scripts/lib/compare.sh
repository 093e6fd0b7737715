# shellcheck shell=bash disable=SC2154
# What the comparisons share. A script defines `usage`, and sets server_core, client_core and work, a
# directory for logs and results.

repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
trunkline=${TRUNKLINE:-${CARGO_TARGET_DIR:-$repo/target}/release/trunkline}
run_seconds=${RUN_SECONDS:-5}
readonly rounds=3
work=
bench_flags=()

# die MESSAGE...: prints a line for each.
die() {
    printf '%s\n' "${@/#/${0##*/}: }" >&2
    exit 1
}

# choose_workloads ARGUMENT...: sets `workloads` from the command line.
choose_workloads() {
    case ${1:-} in
    -h | --help) usage && exit ;;
    -*) die "unknown option $1; see scripts/${0##*/} --help" ;;
    esac
    workloads=("$@")
    ((${#workloads[@]})) || workloads=(getattr read-4k write-4k read-1m write-1m open-close)
}

listening() {
    [[ -n $(ss -Hltn "sport = :$1") ]]
}

# start NAME PORT COMMAND...: runs a server on its core and waits until it listens.
start() {
    local name=$1 port=$2 pid _
    shift 2
    taskset -c "$server_core" "$@" >>"$work/$name.log" 2>&1 &
    pid=$!
    for _ in {1..300}; do
        kill -0 "$pid" 2>/dev/null || break
        listening "$port" && return
        sleep 0.1
    done
    tail -n 20 "$work/$name.log" >&2
    die "$name did not start; the end of its log is above"
}

# measure NAME TARGET WORKLOAD: appends one run to NAME's results.
measure() {
    # In the background, so that a signal is acted on at once.
    taskset -c "$client_core" "$trunkline" bench "$2" --workload "$3" --seconds "$run_seconds" \
        "${bench_flags[@]}" --json >>"$work/$1.json" &
    wait $! || die "$3 failed against $1"
}

# median NAME WORKLOAD
median() {
    jq -s --arg workload "$2" \
        '[.[].results[] | select(.workload == $workload).ops_per_second] | sort | .[length / 2 | floor]' \
        "$work/$1.json"
}

describe_runs() {
    echo "Requests a second: median of $rounds runs of $run_seconds s," \
        "$(findmnt -no FSTYPE -T "$work" | tail -n 1), Linux $(uname -r)"
}

# compare WORKLOAD TARGET OTHER OTHER_TARGET: measures Trunkline and another server in turn, and
# prints their row without ending the line.
compare() {
    local round ours theirs
    for ((round = 0; round < rounds; round++)); do
        measure trunkline "$2" "$1"
        measure "$3" "$4" "$1"
    done
    jq -es --arg workload "$1" \
        '[.[].results[] | select(.workload == $workload).transfer_bytes] | unique | length == 1' \
        "$work/trunkline.json" "$work/$3.json" >/dev/null ||
        die "the servers ran $1 with transfers of different sizes; raise $3's largest transfer"
    ours=$(median trunkline "$1")
    theirs=$(median "$3" "$1")
    printf '%-10s %10.0f %10.0f %7.2f' "$1" "$ours" "$theirs" "$(jq -n "$ours / $theirs")"
}
