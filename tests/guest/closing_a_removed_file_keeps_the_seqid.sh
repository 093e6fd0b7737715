#!/usr/bin/env bash
# After the other client removes an open file, its CLOSE leaves the owner's seqid in step.
# NFSv4.0 only: later versions have no such seqid.
source "$(dirname "$0")/lib/test.sh"

serve export --no-root-squash
mount_one
mount_two
spawn first
# This keeps the open-owner alive on both sides throughout.
must first open one/anchor RDWR,CREAT

for round in 1 2 3; do
    must first open one/doomed$round RDWR,CREAT
    must first write one/doomed$round content
    rm two/doomed$round
    reply=$(ask first close one/doomed$round)
    [[ $reply == ok || $reply == ESTALE ]] || fail "close gave $reply"

    must first open one/next$round RDWR,CREAT
    must first write one/next$round content
    must first close one/next$round
    expect_output content cat export/next$round
done
must first write one/anchor content

# The client hides BAD_SEQID by taking a new owner, so `finish` looks for it among the errors on the
# wire. An error that must be there shows that they are being recorded.
expect_output ENOENT ask first open one/absent
nfs_errors | grep -E '\(E?NOENT\)' || fail "the client's errors are not being traced"
finish
