#!/usr/bin/env bash
# Linux reopens a delegated file without asking, and still sees every change at once.
source "$(dirname "$0")/lib/test.sh"

# delegate NAME: has the first client hold a delegation of a file, proves that by reopening it, and sets
# `file` to its name. A recall can cost an unrelated file its delegation, so there is a second to try.
delegate() {
    local before
    for file in "$1"-{1,2}; do
        expect_output old cat "one/$file"
        before=$(calls_sent OPEN)
        for _ in 1 2 3; do
            [[ $(<"one/$file") == old ]] || fail "$file has changed"
        done
        [[ $(calls_sent OPEN) != "$before" ]] || return 0
    done
    fail "$1 is opened anew each time"
}

for file in first {remote,local,renamed,unlinked,protected}-{1,2}; do
    echo old >"export/$file"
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
echo new >"two/$file"
expect_output new cat "one/$file"

delegate local
echo new >"export/$file"
expect_output new cat "one/$file"

# These do not wait for the recall, so the test does.
files=()
for name in renamed unlinked protected; do
    delegate $name
    files+=("$file")
done
mv "export/${files[0]}" export/elsewhere
rm "export/${files[1]}"
chmod 600 "export/${files[2]}"
for file in "${files[@]}"; do
    for ((tries = 0; tries < 50; tries++)); do
        # From NFSv4.1 on Linux opens by filehandle, so it has to look at the directory again.
        [[ $VERSION == 4.0 ]] || : <one
        cat "one/$file" &>/dev/null || continue 2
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
