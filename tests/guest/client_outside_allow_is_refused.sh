#!/usr/bin/env bash
# A client that --allow leaves out gets an error. Over TCP it comes without retries.
source "$(dirname "$0")/lib/test.sh"

echo hello >export/greeting
allowed=(192.0.2.0/24)
serve export

# mount.nfs retries for two minutes after a temporary failure, and then reports that failure.
if [[ $TRANSPORT == tcp ]]; then
    expect_error 'access denied|not permitted|No such file' mount_two
else
    # The connection manager refuses the peer, which mount.nfs takes for temporary.
    MOUNT_OPTIONS+=,retry=0
    expect_error 'Connection refused' mount_two
fi

mount_one
expect_output hello cat one/greeting
finish
