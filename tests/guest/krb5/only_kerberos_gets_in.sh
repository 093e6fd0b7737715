#!/usr/bin/env bash
# AUTH_SYS is refused, a plain mount finds the flavor, and a user without a ticket gets nothing.
source "$(dirname "$0")/../lib/test.sh"

serve_config "$server_address" <<END
[kerberos]
keytab = "/run/realm/server.keytab"
[[export]]
name = "/vol"
path = "export"
clients = "192.0.2.0/24"
security = ["krb5p"]
END
expect_error 'not permitted|denied' mount -t nfs -o "$MOUNT_OPTIONS,sec=sys" "$server_address:/vol" one
mount -t nfs -o "$MOUNT_OPTIONS" "$server_address:/vol" one
grep -q " $TEST_DIR/one .*sec=krb5p," /proc/mounts

as_user touch one/own
touch one/squashed
expect_output $'tester:tester\nnobody:nogroup' stat -c %U:%G one/own one/squashed
expect_output $'tester:tester\nnobody:nogroup' stat -c %U:%G export/own export/squashed
expect_error 'denied|expired|Stale' setpriv --reuid=1 --regid=1 --clear-groups touch one/other
[[ ! -e export/other ]] || fail "a user without a ticket has made a file"
finish
