#!/usr/bin/env bash
# A client writes under a lock while its export moves from A to B to A to B, and A is killed.
source "$(dirname "$0")/lib/test.sh"
source "$(dirname "$0")/lib/migration.sh"

a_holds() {
    [[ $(on_a status) == *"$1"* ]]
}

both_have_followed() {
    wait_for "both clients at $1" is_mounted_from one "$1"
    wait_for "both clients at $1" is_mounted_from two "$1"
    # The address changes before the client has finished with its new server.
    sleep 1
}

touch export/file
serve_both 30
mount_at one $ADDRESS_A
mount_rival $ADDRESS_A
coproc writer { python3 -IS "$lib/steady.py" write one/file; }
read -r -u "${writer[0]}" || fail "the writer got no lock"
python3 -IS "$lib/steady.py" contend two/file >refusals &
contender=$!
wait_for "the second client's open" a_holds "opens 2, locks 1"

on_a migrate /vol --to $ADDRESS_B:2050
both_have_followed $ADDRESS_B
admin migrate /vol --to $ADDRESS_A:2050
both_have_followed $ADDRESS_A
on_a migrate /vol --to $ADDRESS_B:2050
both_have_followed $ADDRESS_B
kill -KILL "${other_pid:?}"
size=$(stat -c %s export/file)
sleep 2
(($(stat -c %s export/file) > size)) || fail "the writer has stopped"

touch stop
wait $contender || fail "the second client failed"
read -r -u "${writer[0]}" records stall || fail "the writer failed"
echo "$records records, the longest in $stall ms; the lock was refused $(<refusals) times" |
    tee "$TEST_LOG_DIR/figures"
[[ $(admin status) == *"Clients 2, opens 1, locks 1"* ]] || fail "B has $(admin status)"
# STALE_CLIENTID is how a client finds out that the two servers are no trunks.
[[ ! $(nfs_errors) =~ \((GRACE|[A-Z]*_STATEID|EXPIRED)\) ]] || fail "a client got ${BASH_REMATCH[1]}"
input=${writer[1]}
exec {input}>&-
wait "${writer_PID:?}"
finish
