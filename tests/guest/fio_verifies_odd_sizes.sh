#!/usr/bin/env bash
# Buffered and direct writes of awkward sizes read back right, for a fresh mount and on the disk.
source "$(dirname "$0")/lib/test.sh"

# job NAME BLOCK_BYTES BLOCKS [SETTING...]
job() {
    printf '%s\n' "[$1-$2]" "bs=$2" "size=$(($2 * $3))" "${@:4}"
}

{
    printf '%s\n' '[global]' thread stonewall rw=randwrite verify=crc32c verify_fatal=1 \
        verify_state_save=0 fallocate=none end_fsync=1 disk_util=0 clocksource=clock_gettime
    for direct in 0 1; do
        job direct$direct 511 64 direct=$direct
        job direct$direct 4097 64 direct=$direct
        job direct$direct 65539 16 direct=$direct
        job direct$direct 1048577 4 direct=$direct
        job direct$direct 2500003 2 direct=$direct
    done
    job queued 12289 256 direct=1 ioengine=libaio iodepth=16
} >jobs.fio

serve export --no-root-squash
mount_one
fio --minimal --directory=one jobs.fio >/dev/null
remount_one
fio --minimal --directory=one --verify_only jobs.fio >/dev/null

files=(export/*)
((${#files[@]} == 11)) || fail "fio wrote ${#files[@]} files for 11 jobs"
diff -r one export
finish
