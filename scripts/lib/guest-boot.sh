#!/usr/bin/env bash
# The guest's init once it has a root: sets the machine up, runs the command and powers off.
# A failure here ends init, and with it the guest.
set -euo pipefail
export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root LANG=C.UTF-8

mapfile -d '' -t command </.guest/control/command
directory=${command[0]}

mkdir -p /.guest/root /scratch
mount --bind / /.guest/root
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mount -t tmpfs run /run
mount --mkdir -t tmpfs shm /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
# Those mounts hide a working directory under /run or /dev/shm.
[[ -d $directory ]] || mount --mkdir --bind "/.guest/root$directory" "$directory"

modprobe --all crc32c_generic ext4 veth
mount -t ext4 -o noinit_itable /dev/vda /scratch

echo guest >/proc/sys/kernel/hostname
ip -batch - <<END
link set lo up
link add lab0 type veth peer name lab1
address add 192.0.2.1/24 dev lab0
address add 192.0.2.2/24 dev lab0
address add 192.0.2.3/24 dev lab0
address add 192.0.2.4/24 dev lab0
address add 2001:db8::1/64 dev lab0 nodad
link set lab0 up
link set lab1 up
END

exec 3<>/dev/hvc0
stty -opost <&3
: >/.guest/control/started
status=0
(cd "$directory" && exec "${command[@]:1}") </dev/null >&3 2>&3 3>&- || status=$?
# Changing a terminal's settings waits for its output to drain.
stty opost <&3
echo $status >/.guest/control/status
echo o >/proc/sysrq-trigger
sleep infinity
