#!/usr/bin/env bash
# The client lists a referral's parent without following it, and follows it on entering.
# TCP only: the client chooses a referral's transport by itself.
source "$(dirname "$0")/lib/test.sh"

mkdir -p there/deep
echo far >there/deep/file
start_other_server there --listen 192.0.2.2:2049 --allow 192.0.2.0/24
serve_config "$server_address" <<END
[[export]]
name = "/site/near"
path = "export"
clients = ["192.0.2.0/24"]
[[referral]]
name = "/site/far"
locations = ["192.0.2.2:/deep"]
END
mount_one
expect_output $'far\nnear' ls one/site
[[ $(</proc/mounts) != *addr=192.0.2.2* ]] || fail "a listing followed the referral"
expect_output far cat one/site/far/file
[[ $(</proc/mounts) =~ " $TEST_DIR/one/site/far nfs4 "[^\ ]*",addr=192.0.2.2 " ]] ||
    fail "the referral is no mount of the other server"
unmount one/site/far
finish
stop_other_server
