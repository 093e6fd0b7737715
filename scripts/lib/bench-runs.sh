# shellcheck shell=bash
# What the parts of scripts/bench share. Each sets `work`, a directory for servers and logs;
# `results`, a file that gets a line of JSON for each run; and `place`, the heading for those.

readonly ROUNDS=3 TURN_SECONDS=0.025
PATH=$PATH:/usr/sbin:/sbin
trunkline=${TRUNKLINE:-}
run_seconds=${RUN_SECONDS:-2}
server_core=${SERVER_CORE:-0}
client_core=${CLIENT_CORE:-1}
work='' results='' place=''
declare -A pids

# die MESSAGE...: prints a line for each.
die() {
    printf '%s\n' "${@/#/scripts/bench: }" >&2
    exit 1
}

listening() {
    [[ -n $(ss -Hltn "sport = :$1") ]]
}

# start NAME PORT COMMAND...: runs a server on its core and waits until it listens.
start() {
    local _
    taskset -c "$server_core" "${@:3}" >>"$work/$1.log" 2>&1 &
    pids[$1]=$!
    for _ in {1..300}; do
        kill -0 "${pids[$1]}" 2>/dev/null || break
        listening "$2" && return
        sleep 0.1
    done
    tail -n 20 "$work/$1.log" >&2
    die "$1 did not start; the end of its log is above"
}

# start_trunkline NAME DIRECTORY ADDRESS:PORT [FLAG...]
start_trunkline() {
    start "$1" "${3#*:}" "$trunkline" serve "$2" --listen "$3" --cores "$server_core-$server_core" \
        --state-dir "$work/$1-state" "${@:4}"
}

# record ROW SERVER FILTER COMMAND...: runs a client, of whose JSON the filter makes one result.
record() {
    [[ ! -t 2 ]] || printf '\r\e[K%s' "$place: $1, $2" >&2
    # In the background, so that a signal is acted on at once.
    taskset -c "$client_core" "${@:4}" >"$work/run.json" 2>"$work/run.log" &
    wait $! || die "$1 failed against $2: $(<"$work/run.log")"
    jq -c --arg place "$place" --arg row "$1" --arg server "$2" \
        "{\$place, \$row, \$server} + ($3)" "$work/run.json" >>"$results"
    [[ ! -t 2 ]] || printf '\r\e[K' >&2
}

# measure ROW SERVER TARGET FLAG...
measure() {
    record "$1" "$2" '.results[0] | {p50: .latency_micros.p50,
        rate: (if .workload == "tree-readdir" then .entries_per_second else .ops_per_second end),
        cpu: .server_cpu_micros, bytes: .transfer_bytes}' \
        "$trunkline" bench "${@:3}" --seconds "$run_seconds" --warm-up "${warm_up_seconds:-0.5}" --json
}

# compare_versions ROW TARGET FLAG...: 4.1's rate over 4.0's. The two differ by less than a machine's
# speed does from second to second, so their clients run together and take short turns.
compare_versions() {
    local clients=() minor turn=0
    for minor in 0 1; do
        taskset -c "$client_core" "$trunkline" bench "${@:2}" --minor-version $minor \
            --seconds "$run_seconds" --warm-up 0.5 --json >"$work/4.$minor.json" 2>"$work/4.$minor.log" &
        clients+=($!)
    done
    while kill -0 "${clients[0]}" || kill -0 "${clients[1]}"; do
        kill -STOP "${clients[turn]}" || true
        turn=$((1 - turn))
        kill -CONT "${clients[turn]}" || true
        sleep $TURN_SECONDS
    done 2>/dev/null
    for minor in 0 1; do
        wait "${clients[minor]}" || die "$1 failed over NFSv4.$minor: $(<"$work/4.$minor.log")"
    done
    jq -cs --arg place "$place" --arg row "$1" 'map(.results[0]) | {$place, $row, server: "4.1",
        rate: (.[1].ops_per_second / .[0].ops_per_second), bytes: .[1].transfer_bytes}' \
        "$work"/4.[01].json >>"$results"
}

# report FILE
report() {
    local here
    here=$(dirname "${BASH_SOURCE[0]}")
    jq -rs -L "$here" -f "$here/bench-table.jq" "$1"
    echo "Medians of $ROUNDS runs of $run_seconds s. CPU is the server's, in µs a request."
}
