# shellcheck shell=bash
# Installs the Debian packages that the tests need.

# Prints those of the given packages that are not installed.
missing_packages() {
    local package
    for package; do
        dpkg-query --show --showformat='${db:Status-Status}\n' "$package" 2>/dev/null |
            grep -x installed >/dev/null || echo "$package"
    done
}

# Debian would start rpcbind, Prometheus and the NFS servers. Package scripts ask policy-rc.d first, so
# one that refuses stands during the install. Where the machine has its own, SYSTEMD_OFFLINE does the job.
apt_install() (
    local policy=/usr/sbin/policy-rc.d as_root=()
    if ((EUID != 0)); then
        as_root=(sudo)
        sudo true || exit
    fi
    if [[ ! -e $policy && ! -L $policy ]]; then
        trap '"${as_root[@]}" rm -f "$policy"' EXIT
        printf '#!/bin/sh\nexit 101\n' | "${as_root[@]}" install -m 755 /dev/stdin $policy || exit
    fi
    # A broken source only matters if the packages come from it, which the install shows.
    "${as_root[@]}" apt-get -qq update || true
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive SYSTEMD_OFFLINE=1 NEEDRESTART_SUSPEND=1 \
        apt-get -qq install --yes --no-install-recommends --no-remove "$@"
)

# need_packages STAGE PACKAGE...: installs what is missing, or records the stage as skipped and fails.
# Without dpkg there is no telling what is missing, and the stage goes ahead.
need_packages() {
    local stage=$1 missing
    command -v dpkg-query >/dev/null || return 0
    mapfile -t missing < <(missing_packages "${@:2}")
    ((${#missing[@]} > 0)) || return 0
    echo "Installing ${missing[*]}"
    apt_install "${missing[@]}" && return
    record_skip "$stage" "packages are missing. As root, run: apt-get install ${missing[*]}"
    return 1
}

# need_emulator STAGE: Debian 12's QEMU cannot be installed beside a newer qemu-utils, as from the
# backports. Then only its libraries are, and scripts/guest unpacks a copy of its own.
need_emulator() {
    local libraries
    ! command -v qemu-system-x86_64 >/dev/null || return 0
    command -v dpkg-query >/dev/null || return 0
    ! apt_install qemu-system-x86 2>/dev/null || return 0
    mapfile -t libraries < <(apt-cache depends qemu-system-{x86,common} | grep -oP 'Depends: \K(lib|zlib)\S+')
    need_packages "$1" "${libraries[@]}"
}
