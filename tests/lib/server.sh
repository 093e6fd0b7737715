# shellcheck shell=bash
# Starts and stops the server under test, $TRUNKLINE.

# A command to start the server through, such as one that drops privilege.
server_launcher=()

# start_server ARGUMENT...: runs `trunkline serve`, and returns once it prints its first
# mount command, which is then in $mount_command.
start_server() {
    local pipe=$TEST_DIR/server.pipe
    [[ -p $pipe ]] || mkfifo "$pipe"
    # In a session of its own it outlasts a test that is killed, so that clients can still unmount.
    RUST_BACKTRACE=1 setsid "${server_launcher[@]}" "$TRUNKLINE" serve --state-dir "$TEST_DIR/state" "$@" \
        >"$pipe" 2>>"$TEST_LOG_DIR/server.log" &
    server_pid=$!
    echo $server_pid >"$TEST_DIR/server.pid"
    echo "Waiting for: trunkline serve $*"
    exec {server_output}<"$pipe"
    read -r -u "$server_output" mount_command || fail "the server ended before it printed a mount command"
    [[ $mount_command == *'mount '* ]] || fail "the server printed '$mount_command'"
}

# Fails if the server has died or panicked, or does not end on SIGTERM.
stop_server() {
    local status=0
    echo "Stopping the server"
    kill -TERM "$server_pid" || fail "the server ended by itself"
    wait "$server_pid" || status=$?
    exec {server_output}<&-
    : >"$TEST_DIR/server.pid"
    ((status == 0 || status == 128 + 15)) || fail "the server ended with status $status"
    [[ $(<"$TEST_LOG_DIR/server.log") != *'panicked at'* ]] || fail "the server panicked"
}

# start_other_server ARGUMENT...: a second server beside the first, with a state directory of its
# own. If the test fails, it ends with the test's process group.
start_other_server() {
    mkfifo "$TEST_DIR/other.pipe"
    RUST_BACKTRACE=1 "$TRUNKLINE" serve --state-dir "$TEST_DIR/other-state" "$@" \
        >"$TEST_DIR/other.pipe" 2>>"$TEST_LOG_DIR/other-server.log" &
    other_pid=$!
    exec {other_output}<"$TEST_DIR/other.pipe"
    read -r -u "$other_output" || fail "the other server ended before it printed a mount command"
}

stop_other_server() {
    kill -TERM "$other_pid" || fail "the other server ended by itself"
    wait "$other_pid" || fail "the other server ended with status $?"
    exec {other_output}<&-
    rm "$TEST_DIR/other.pipe"
}

# admin COMMAND ARGUMENT...: an admin command for the first server.
admin() {
    "$TRUNKLINE" "$@" --state-dir "$TEST_DIR/state"
}
