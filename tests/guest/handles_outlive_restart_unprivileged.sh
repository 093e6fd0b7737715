#!/usr/bin/env bash
# An open file and a working directory outlive a restart and a rename, without privilege.
source "$(dirname "$0")/lib/test.sh"
source "$(dirname "$0")/lib/restart.sh"

drop_server_privilege
expect_handles_to_outlive_restart_and_rename
finish
