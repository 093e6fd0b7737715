#!/usr/bin/env bash
# With no version given the client starts at its newest minor version, and works its way down.
# NFSv4.0 only: it goes through all versions by itself.
source "$(dirname "$0")/lib/test.sh"

echo hello >export/greeting
MOUNT_OPTIONS=defaults
for served in 0,1,2 0,1 0; do
    serve export --minor-versions $served
    VERSION=4.${served: -1} mount_one
    expect_output hello cat one/greeting
    [[ $served == 0 ]] || { unmount one && stop_server; }
done
finish
