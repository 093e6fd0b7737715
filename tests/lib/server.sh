# shellcheck shell=bash
# Starts and stops the server under test, $TRUNKLINE. One runs at a time.

# A command to start the server through, such as one that drops privilege.
server_launcher=()

# start_server ARGUMENT...: runs `trunkline serve`, and returns once it prints its mount command.
start_server() {
    local output=$TEST_DIR/server.out
    : >"$output"
    # In a session of its own it outlasts a test that is killed, so that clients can still unmount.
    RUST_BACKTRACE=1 setsid "${server_launcher[@]}" "$TRUNKLINE" serve --state-dir "$TEST_DIR/state" "$@" \
        >"$output" 2>>"$TEST_LOG_DIR/server.log" &
    server_pid=$!
    echo $server_pid >"$TEST_DIR/server.pid"
    echo "Waiting for: trunkline serve $*"
    until grep 'mount ' "$output"; do
        kill -0 $server_pid 2>/dev/null || fail "the server ended before it printed a mount command"
        sleep 0.1
    done
}

# Fails if the server has died or panicked, or does not end on SIGTERM.
stop_server() {
    local status=0
    echo "Stopping the server"
    kill -TERM "$server_pid" || fail "the server ended by itself"
    wait "$server_pid" || status=$?
    rm "$TEST_DIR/server.pid"
    ((status == 0 || status == 128 + 15)) || fail "the server ended with status $status"
    ! grep -q 'panicked at' "$TEST_LOG_DIR/server.log" || fail "the server panicked"
}
