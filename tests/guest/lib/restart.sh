# shellcheck shell=bash

# A process holds a working directory and open files. They are renamed on the disk while the server
# is down, so that only their handles lead to them.
expect_handles_to_outlive_restart_and_rename() {
    as_user mkdir -p export/before/cwd export/elsewhere
    serve export --lease 5
    mount_one
    spawn user "${AS_USER[@]}"
    must user chdir one/before/cwd
    for file in carried renamed; do
        must user open $file RDWR,CREAT
        must user write $file before,
    done

    stop_server
    mv export/before/cwd/renamed export/elsewhere/new-name
    mv export/before export/elsewhere/after
    echo -n unseen >export/elsewhere/after/cwd/added
    serve export --lease 5

    for file in carried renamed; do
        must user write $file after
        expect_output before,after ask user read $file
        must user close $file
    done
    expect_output before,after cat export/elsewhere/after/cwd/carried
    expect_output before,after cat export/elsewhere/new-name

    must user open added RDONLY
    expect_output unseen ask user read added
    must user open created WRONLY,CREAT
    [[ -f export/elsewhere/after/cwd/created ]] || fail "the new file is not in the working directory"
}
