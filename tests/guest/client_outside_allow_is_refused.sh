#!/usr/bin/env bash
# A client that --allow leaves out gets an error, not the retries that follow a dropped connection.
source "$(dirname "$0")/lib/test.sh"

echo hello >export/greeting
allowed=(192.0.2.0/24)
serve export

# mount.nfs retries for two minutes after a temporary failure, and then reports that failure.
expect_error 'access denied|not permitted|No such file' mount_two

mount_one
expect_output hello cat one/greeting
finish
