# shellcheck shell=bash
# Long-lived processes that make the system calls which bash cannot. syscalls.py lists the requests.

declare -A requests replies
process_ids=()

# spawn NAME [LAUNCHER...]
spawn() {
    local input output
    mkfifo "$TEST_DIR/$1".{in,out}
    "${@:2}" python3 -IS -c "$(<"${BASH_SOURCE[0]%/*}/syscalls.py")" \
        <"$TEST_DIR/$1.in" >"$TEST_DIR/$1.out" &
    process_ids+=($!)
    exec {input}>"$TEST_DIR/$1.in" {output}<"$TEST_DIR/$1.out"
    requests[$1]=$input
    replies[$1]=$output
}

# send NAME REQUEST...
send() {
    echo "${*:2}" >&"${requests[$1]}"
}

# receive NAME [SECONDS]: prints the next reply, or "waiting" if none comes in that time.
receive() {
    local reply status=0
    read -r ${2:+-t "$2"} -u "${replies[$1]}" reply || status=$?
    ((status != 1)) || fail "the process $1 has ended"
    ((status == 0)) || reply=waiting
    echo "$reply"
}

# ask NAME REQUEST...: prints the reply.
ask() {
    send "$@"
    receive "$1"
}

# must NAME REQUEST...: the request succeeds.
must() {
    expect_output ok ask "$@"
}

end_processes() {
    local name id
    for name in "${!requests[@]}"; do
        send "$name" exit
    done
    for id in "${process_ids[@]}"; do
        wait "$id"
    done
    requests=()
    process_ids=()
}
