#!/usr/bin/env bash
# A file created with mode 0444 can be written through that open, and through no later one.
source "$(dirname "$0")/lib/test.sh"

serve export
mount_one
spawn user "${AS_USER[@]}"

for flags in WRONLY,CREAT WRONLY,CREAT,EXCL; do
    must user open one/$flags $flags 444
    must user write one/$flags content
    must user close one/$flags
    expect_output content cat export/$flags
    expect_output 444 stat -c %a export/$flags
    expect_output EACCES ask user open one/$flags WRONLY
done
finish
