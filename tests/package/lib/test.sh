# shellcheck shell=bash
# What every package test starts with. The server logs into the test's output.

source "$(dirname "${BASH_SOURCE[0]}")/../../lib/expect.sh"

# start COMMAND...: runs a server, and sets `port` from the mount command that it prints.
start() {
    local line
    mkfifo server.pipe
    "$@" >server.pipe &
    server_pid=$!
    exec {server_output}<server.pipe
    read -r -u "$server_output" line || fail "the server ended before it printed a mount command"
    port=2049
    [[ ! $line =~ ,port=([0-9]+) ]] || port=${BASH_REMATCH[1]}
}

stop() {
    kill -TERM "$server_pid"
    wait "$server_pid"
}

# url PATH
url() {
    echo "nfs://127.0.0.1/$1?version=4&nfsport=$port"
}

# expect_served PATH DIRECTORY: libnfs writes and reads the directory under that path.
expect_served() {
    head -c 3000 /dev/urandom >original
    nfs-cp original "$(url "$1/sent")"
    cmp original "$2/sent"
    nfs-cat "$(url "$1/sent")" | cmp original
    rm "$2/sent"
}

cd "$TEST_DIR" || exit
