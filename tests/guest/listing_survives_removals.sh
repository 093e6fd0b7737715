#!/usr/bin/env bash
# A large directory loses entries while it is listed. Each one that stays is listed exactly once.
source "$(dirname "$0")/lib/test.sh"

mkdir export/dir
(cd export/dir && touch stays-{1..300} goes-{1..1700})
serve export --no-root-squash
# Small replies, so that the listing resumes from many cookies.
MOUNT_OPTIONS+=,rsize=4096
mount_one
spawn reader

: >listed
round=1
while names=$(ask reader list one/dir 300) && [[ -n $names ]]; do
    read -ra batch <<<"$names"
    printf '%s\n' "${batch[@]}" >>listed
    # Remove what was just listed, and a share of the rest wherever it falls.
    (cd export/dir && { sed -n /^goes/p ../../listed; seq -f goes-%g $round 8 1700; } | xargs rm -f)
    round=$((round + 1))
done

sort -o listed listed
expect_output '' uniq --repeated listed
printf '%s\n' stays-{1..300} | sort >expected
grep -v ^goes listed | diff expected -

echo "The client removes entries while it lists them"
rm -r one/dir
expect_output '' ls -A export
finish
