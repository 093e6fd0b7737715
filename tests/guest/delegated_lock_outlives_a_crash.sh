#!/usr/bin/env bash
# A lock that the client keeps holds across kill -9 and a restart.
source "$(dirname "$0")/lib/test.sh"
source "$(dirname "$0")/lib/crash.sh"

expect_lock_to_outlive_crash client
finish
