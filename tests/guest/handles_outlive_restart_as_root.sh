#!/usr/bin/env bash
# An open file and a working directory outlive a restart and a rename, with the server as root.
source "$(dirname "$0")/lib/test.sh"
source "$(dirname "$0")/lib/restart.sh"

expect_handles_to_outlive_restart_and_rename
finish
