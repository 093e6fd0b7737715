# shellcheck shell=bash
# Assertions. Any command that fails also fails the test.
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO: exit status $? from: $BASH_COMMAND" >&2' ERR

fail() {
    echo "${0##*/}:${BASH_LINENO[-2]}: $*" >&2
    exit 1
}

# expect_output EXPECTED COMMAND...
expect_output() {
    local output
    output=$("${@:2}") || fail "'${*:2}' failed"
    [[ $output == "$1" ]] || fail "'${*:2}' gave '$output', not '$1'"
}

# expect_error PATTERN COMMAND...: the command fails, with output that matches the pattern.
expect_error() {
    local output
    ! output=$("${@:2}" 2>&1) || fail "'${*:2}' succeeded, and should fail with '$1'"
    [[ $output =~ $1 ]] || fail "'${*:2}' failed with '$output', not '$1'"
}

# expect_one_message PATTERN COMMAND...: as expect_error, and the output is a single line.
# BASH_REMATCH then has the pattern's groups.
expect_one_message() {
    local output
    ! output=$("${@:2}" 2>&1) || fail "'${*:2}' succeeded, and should fail with '$1'"
    [[ $output != *$'\n'* && $output =~ $1 ]] || fail "'${*:2}' failed with '$output', not one line with '$1'"
}

# eventually COMMAND...: waits until it succeeds. The test's time limit bounds the wait.
eventually() {
    until "$@"; do
        sleep 0.1
    done
}
