#!/usr/bin/env bash
# Two clients write one database at once, and no transaction is lost.
source "$(dirname "$0")/lib/test.sh"

readonly TRANSACTIONS=25

write_from() {
    local i
    for ((i = 0; i < TRANSACTIONS; i++)); do
        echo "BEGIN IMMEDIATE;
            UPDATE counter SET value = value + 1;
            INSERT INTO entries SELECT value, '$1', randomblob(5000) FROM counter;
            COMMIT;"
    done | sqlite3 -bail -cmd '.timeout 120000' "$1/database"
}

serve export --no-root-squash
mount_one
mount_two
sqlite3 one/database 'CREATE TABLE counter (value); INSERT INTO counter VALUES (0);
    CREATE TABLE entries (number UNIQUE, writer, filler);'

write_from one &
first=$!
write_from two
wait $first

for place in one two export; do
    expect_output "ok
$((2 * TRANSACTIONS))
one|$TRANSACTIONS
two|$TRANSACTIONS" sqlite3 $place/database 'PRAGMA integrity_check; SELECT value FROM counter;
        SELECT writer, count(*) FROM entries GROUP BY writer ORDER BY writer;'
done
finish
