# shellcheck shell=bash
# The tally: a line for each test in the file $TEST_RESULTS, starting with PASS, FAIL or SKIP.

# record VERDICT NAME [NOTE]
record() {
    local line="$1 $2${3:+ ($3)}"
    echo "$line"
    echo "$line" >>"$TEST_RESULTS"
}

# record_skip NAME REASON
record_skip() {
    if [[ ${CI:-} == true ]]; then
        record FAIL "$1" "CANNOT RUN, which CI=true forbids: $2"
    else
        record SKIP "$1" "NOT TESTED: $2"
    fi
}

# record_rust_tests NAME LOG STATUS: one result for each test in the output of Rust test programs.
record_rust_tests() {
    local name=$1 log=$2 status=$3 verdict test
    # Totals are reliable; the lines of single tests can be broken up by a child process's output.
    awk -v name="$name" '/^test result: / { for (i = 0; i < $4; i++) print "PASS", name }' \
        "$log" >>"$TEST_RESULTS"
    while read -r verdict test; do
        case $verdict in
            FAILED) record FAIL "$name/$test" ;;
            ignored) record_skip "$name/$test" "it is marked as ignored" ;;
        esac
    done < <(sed -nE 's/^test (.*) \.\.\. (FAILED|ignored).*/\2 \1/p' "$log")
    if ((status != 0)); then
        grep -q "^FAIL $name/" "$TEST_RESULTS" || record FAIL "$name" "exit status $status"
    elif ! grep -qx "PASS $name" "$TEST_RESULTS"; then
        record FAIL "$name" "no test ran"
    fi
}

# Repeats what did not pass and prints the totals. Fails if a test did.
summarize() {
    awk '{ count[$1]++ }
        $1 != "PASS" { print }
        END {
            printf "%d passed, %d failed, %d skipped\n", count["PASS"], count["FAIL"], count["SKIP"]
            exit count["FAIL"] > 0
        }' "$TEST_RESULTS"
}
