# shellcheck shell=bash
# What every libnfs test starts with: a server of ./export on a free loopback port.

source "$(dirname "${BASH_SOURCE[0]}")/../../lib/expect.sh"
source "$(dirname "${BASH_SOURCE[0]}")/../../lib/server.sh"

# url PATH
url() {
    echo "nfs://127.0.0.1/$1?version=4&nfsport=$port"
}

cd "$TEST_DIR" || exit
mkdir -p export/dir
start_server "$TEST_DIR/export" --listen 127.0.0.1:0 --no-root-squash
port=$(grep -oPm1 '\bport=\K[1-9][0-9]*' <<<"$mount_command") || fail "the mount command names no port"
