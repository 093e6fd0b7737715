#!/usr/bin/env bash
# Linux reopens a delegated file without asking, and still sees every change at once.
source "$(dirname "$0")/lib/test.sh"

# Has the first client hold a delegation of the file, and proves that by reopening it.
delegate() {
    local before
    expect_output old cat "one/$1"
    before=$(calls_sent OPEN)
    for _ in 1 2 3; do
        [[ $(<"one/$1") == old ]] || fail "$1 has changed"
    done
    expect_output "$before" calls_sent OPEN
}

for file in first remote local renamed unlinked protected; do
    echo old >export/$file
done
chmod 666 export/*
serve export
# Whatever the client has cached stays good for an hour, unless it is told otherwise.
MOUNT_OPTIONS+=,actimeo=3600
mount_one
mount_two
# An owner's first open has to be confirmed, and gets no delegation. This also gives CB_NULL time.
exec {first}<one/first
sleep 0.5

delegate remote
echo new >two/remote
expect_output new cat one/remote

delegate local
echo new >export/local
expect_output new cat one/local

# These do not wait for the recall, so the test does.
for file in renamed unlinked protected; do
    delegate $file
done
mv export/renamed export/elsewhere
rm export/unlinked
chmod 600 export/protected
for file in renamed unlinked protected; do
    for ((tries = 0; tries < 50; tries++)); do
        # From NFSv4.1 on Linux opens by filehandle, so it has to look at the directory again.
        [[ $VERSION == 4.0 ]] || : <one
        cat one/$file &>/dev/null || continue 2
        sleep 0.1
    done
    fail "$file can still be read"
done

# What the holder of a write delegation has not sent yet shows in another client's attributes, and
# reaches a local reader.
exec {writer}>one/written
echo unsent >&$writer
expect_output 7 stat --cached=never -c %s two/written
expect_output unsent cat export/written
exec {writer}>&- {first}<&-
finish
