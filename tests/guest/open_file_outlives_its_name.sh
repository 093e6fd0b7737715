#!/usr/bin/env bash
# A file that another client replaces or removes can be read and written until its last CLOSE.
# TCP only: a file's lifetime does not depend on the transport.
source "$(dirname "$0")/lib/test.sh"
source "$(dirname "$0")/lib/delegations.sh"

has_no_removed_file_open() {
    [[ -z $(find "/proc/${server_pid:?}/fd" -lname "$TEST_DIR/export/* (deleted)") ]]
}

for name in replaced removed written; do
    printf old >export/$name
done
printf new >export/replacement
serve export --no-root-squash
mount_one
mount_two
spawn user
prepare_for_delegations user one

must user open one/replaced RDONLY
must user open one/removed RDONLY
must user open one/written RDWR,APPEND
mv two/replacement two/replaced
rm two/removed two/written
expect_output old ask user read one/replaced
expect_output old ask user read one/removed
must user write one/written ,more
expect_output old,more ask user read one/written
expect_output new cat two/replaced
expect_output $'first-of-user\nreplaced' ls -A export

for name in replaced removed written; do
    must user close one/$name
done
end_processes
began=$SECONDS
unmount one
((SECONDS - began < 8)) || fail "umount took $((SECONDS - began)) s"
eventually has_no_removed_file_open
finish
