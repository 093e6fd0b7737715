# shellcheck shell=bash
# The tally: a line for each test in the file $TEST_RESULTS, starting with PASS, FAIL or SKIP.

# record VERDICT NAME [NOTE]
record() {
    echo "$1 $2${3:+ ($3)}" | tee -a "$TEST_RESULTS"
}

# record_skip NAME REASON
record_skip() {
    if [[ ${CI:-} == true ]]; then
        record FAIL "$1" "CANNOT RUN, which CI=true forbids: $2"
    else
        record SKIP "$1" "NOT TESTED: $2"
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
