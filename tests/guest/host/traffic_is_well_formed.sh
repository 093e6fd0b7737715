#!/usr/bin/env bash
# tshark decodes the captured traffic as NFS, and finds nothing malformed in it.
source "$(dirname "$0")/../../lib/expect.sh"

readonly MIN_REPLIES=200
readonly REPLY='nfs && rpc.msgtyp == 1'
# RFC 7531, nfs_opnum4.
declare -rA OPERATIONS=([ACCESS]=3 [CLOSE]=4 [COMMIT]=5 [CREATE]=6 [GETATTR]=9 [GETFH]=10 [LINK]=11
    [LOCK]=12 [LOCKT]=13 [LOCKU]=14 [LOOKUP]=15 [OPEN]=18 [PUTFH]=22 [PUTROOTFH]=24 [READ]=25
    [READDIR]=26 [READLINK]=27 [REMOVE]=28 [RENAME]=29 [SAVEFH]=32 [SETATTR]=34 [WRITE]=38)

# decode FILTER [ARGUMENT...]. A client's low source port may be one that another protocol claims.
decode() {
    tshark -n -r "$TEST_DIR/traffic.pcap" -o tcp.try_heuristic_first:TRUE \
        -o tcp.reassemble_out_of_order:TRUE -Y "$@"
}

# values FILTER FIELD: one a line.
values() {
    decode "$1" -T fields -e "$2" | tr , '\n'
}

expect_output '' decode '_ws.malformed || _ws.unreassembled || (rpc && _ws.expert.severity == error)'

replies=$(values "$REPLY" rpc.xid | wc -l)
((replies >= MIN_REPLIES)) || fail "tshark decoded only $replies NFS replies"

seen=$(values "$REPLY" nfs.opcode | sort -u)
for operation in "${!OPERATIONS[@]}"; do
    grep -qx "${OPERATIONS[$operation]}" <<<"$seen" || fail "tshark decoded no reply to $operation"
done

# SETCLIENTID or EXCHANGE_ID.
clients=$(values "$REPLY && nfs.opcode in {35, 42}" nfs.clientid | sort -u | grep -c .)
((clients == 2)) || fail "the server issued $clients client ids to two clients"
echo "$replies replies, $(wc -l <<<"$seen") kinds of operation"
