# shellcheck shell=bash

# expect_lock_to_outlive_crash (server | client): a client writes under a lock, which the server knows
# or which the client has taken by itself under a delegation. It sees no error across kill -9, and
# its rival does not get the lock.
expect_lock_to_outlive_crash() {
    serve export --lease 8
    mount_one
    mount_two
    spawn holder
    spawn rival
    # An owner's first open gets no delegation.
    must holder open one/first RDWR,CREAT 666
    must holder open one/file RDWR,CREAT 666
    [[ $1 == client ]] || must rival open two/file
    must holder lock one/file write 0 0
    must holder write one/file before,
    if [[ $1 == client ]]; then
        expect_output 0 calls_sent LOCK
    else
        expect_output 1 calls_sent LOCK
    fi

    kill -KILL "${server_pid:?}"
    wait "$server_pid" || true
    serve export --lease 8
    send holder write one/file after
    # These wait for the end of the grace period.
    [[ $1 == server ]] || must rival open two/file
    expect_output EAGAIN ask rival lock two/file write 0 0
    expect_output ok receive holder
    expect_output before,after ask holder read one/file
    expect_output before,after cat export/file

    must holder lock one/file none 0 0
    must rival lock two/file write 0 0
}
