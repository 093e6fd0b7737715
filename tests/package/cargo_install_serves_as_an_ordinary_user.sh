#!/usr/bin/env bash
# What `cargo install --git` has put in ./root needs no privilege, and no flag but --listen.
source "$(dirname "$0")/lib/test.sh"

readonly USER_ID=4000

mkdir -p home export/dir
# A client's root is squashed.
chmod 777 export/dir
as_user=()
if ((EUID == 0)); then
    chown -R $USER_ID:$USER_ID home export
    as_user=(setpriv "--reuid=$USER_ID" "--regid=$USER_ID" --clear-groups)
fi

start "${as_user[@]}" env -i "HOME=$PWD/home" root/bin/trunkline serve export --listen 127.0.0.1:0
expect_served dir export/dir
"${as_user[@]}" env -i "HOME=$PWD/home" root/bin/trunkline status | grep -F "127.0.0.1:$port"
stop
[[ -f home/.local/state/trunkline/server.json ]] || fail "the state is not in the user's home"
