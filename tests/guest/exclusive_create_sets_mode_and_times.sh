#!/usr/bin/env bash
# An O_EXCL create leaves no trace of its verifier in the file's attributes, and has one winner.
source "$(dirname "$0")/lib/test.sh"

serve export
mount_one
mount_two
spawn user "${AS_USER[@]}"

before=$EPOCHSECONDS
must user open one/file WRONLY,CREAT,EXCL 640
must user close one/file
after=$EPOCHSECONDS

for place in one two export; do
    expect_output "640 $USER_ID:$USER_ID 0" stat -c '%a %u:%g %s' $place/file
    for field in X Y Z; do
        time=$(stat -c %$field $place/file)
        ((before - 1 <= time && time <= after)) ||
            fail "time %$field of $place/file is $time, outside $before to $after"
    done
done
expect_output EEXIST ask user open two/file WRONLY,CREAT,EXCL 600
expect_output 640 stat -c %a export/file
finish
