# shellcheck shell=bash
# Runs a directory's shell tests, each in a process group of its own and under a time limit.

source "$(dirname "${BASH_SOURCE[0]}")/results.sh"

# choose_tests DIRECTORY [NAME...]: sets the array `tests` to the names, or to all there are.
choose_tests() {
    local name
    tests=("${@:2}")
    if ((${#tests[@]} == 0)); then
        mapfile -t tests < <(basename -s .sh "$1"/*.sh)
    fi
    for name in "${tests[@]}"; do
        if [[ ! -f $1/$name.sh ]]; then
            echo "There is no test called '$name'. The tests are the .sh files of $1." >&2
            exit 2
        fi
    done
}

# Ends the server that a failed test left running.
kill_server() {
    [[ -s $TEST_DIR/server.pid ]] || return 0
    kill -KILL "$(<"$TEST_DIR/server.pid")" 2>/dev/null || true
    rm "$TEST_DIR/server.pid"
}

# run_test NAME FILE CLEAN_UP
# The test works in $TEST_DIR and logs to $TEST_LOG_DIR. The function CLEAN_UP runs if it fails.
run_test() {
    local name=$1 limit_seconds=${TEST_LIMIT_SECONDS:-300} started=$SECONDS status=0 note log
    mkdir -p "$TEST_DIR" "$TEST_LOG_DIR"
    # timeout makes itself the leader of a new process group.
    timeout --kill-after=5 "$limit_seconds" bash "$2" </dev/null &>>"$TEST_LOG_DIR/test.log" &
    test_group=$!
    wait $test_group || status=$?
    kill -KILL -- -$test_group 2>/dev/null || true
    test_group=
    note="$((SECONDS - started)) s"
    if ((status == 0)); then
        record PASS "$name" "$note"
        return
    fi
    ((SECONDS - started < limit_seconds)) || note="over the limit of $limit_seconds s"
    "$3"
    for log in "$TEST_LOG_DIR"/*.log; do
        echo "---- $name: the end of ${log##*/}"
        tail -n 40 "$log"
    done
    record FAIL "$name" "$note"
}

# For a suite's EXIT trap: an interrupt does not reach the test's process group by itself.
abandon_test() {
    [[ -n ${test_group:-} ]] || return 0
    kill -KILL -- -"$test_group" 2>/dev/null || true
    kill_server
}

# Gives a suite that was started by hand a tally of its own.
start_tally() {
    : "${TRUNKLINE:?must name the server binary}" "${TEST_LOGS:?must name a directory for logs}"
    mkdir -p "$TEST_LOGS"
    [[ -z ${TEST_RESULTS:-} ]] || return 0
    TEST_RESULTS=$TEST_LOGS/tally
    : >"$TEST_RESULTS"
}
