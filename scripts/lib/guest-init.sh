#!/busybox sh
# shellcheck shell=dash
# The guest's first process: makes the host's files the root, with changes kept in memory.
set -eu

/busybox mkdir -p /bin /host /changes /new
/busybox --install -s /bin
export PATH=/bin

while read -r module; do
    insmod "/modules/$module"
done </modules/order

# attach TAG DIRECTORY OPTIONS
attach() {
    mkdir -p "$2"
    mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "$2"
}

attach host /host ro,cache=loose
mount -t tmpfs changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /new
attach modules /new/usr/lib/modules ro,cache=loose
attach control /new/.guest/control rw
attach out /new/out rw
exec switch_root /new /bin/bash /.guest/control/boot
