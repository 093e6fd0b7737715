#!/usr/bin/env bash
# dpkg installs the package, and the test plays systemd's part by the unit. It has its own network
# and mounts, where changes to the system's directories stay in memory.
[[ ${1:-} == inside ]] || exec unshare --mount --net bash "$0" inside
source "$(dirname "$0")/lib/test.sh"

readonly CONFIG=/etc/trunkline/trunkline.toml UNIT=/usr/lib/systemd/system/trunkline.service

isolate() {
    local dir
    mkdir changes srv
    mount -t tmpfs changes changes
    for dir in etc usr var; do
        mkdir -p changes/{upper,work}/$dir
        mount -t overlay -o "lowerdir=/$dir,upperdir=changes/upper/$dir,workdir=changes/work/$dir" overlay /$dir
    done
    mount --bind srv /srv
    # The package's scripts must not find this machine's systemd.
    mount -t tmpfs run /run
    ip link set lo up
    # Nor must they meet an installation of its own.
    dpkg --no-triggers --purge trunkline 2>/dev/null
}

# run_unit KEY: becomes that command of the unit.
run_unit() {
    local command
    read -ra command < <(sed -n "s/^$1=//p" $UNIT)
    exec env -i NOTIFY_SOCKET=/run/notify "${command[@]}"
}

reload() (
    run_unit ExecReload
)

isolate
packages=(trunkline_*.deb)
[[ $(dpkg-deb --field "${packages[0]}" Depends) == *libc6*libibverbs1*librdmacm1* ]] || fail "Depends lacks a library"
# Container images tell dpkg to leave manuals out.
dpkg --no-triggers --path-include='*' --install "${packages[0]}"
expect_output '' dpkg --verify trunkline
[[ $(dpkg-query --show --showformat='${Conffiles}' trunkline) == " $CONFIG "* ]] || fail "the config is no conffile"
expect_output '' find /etc/systemd -name trunkline.service
ls /usr/share/man/{man1/trunkline{,-serve}.1,man5/trunkline.toml.5}.gz /usr/share/doc/trunkline/copyright \
    /usr/share/{zsh/vendor-completions/_trunkline,fish/vendor_completions.d/trunkline.fish}
bash -c 'source /usr/share/bash-completion/completions/trunkline && complete -p trunkline'
# It only warns of a key that it does not know.
expect_output '' bash -c "systemd-analyze verify --man=no --recursive-errors=no $UNIT 2>&1"
expect_output '["127.0.0.0/8","::1/128"]' \
    jq -c '[.exports[].rules[].clients] | sort' <(/usr/bin/trunkline check --json $CONFIG)

socat -u UNIX-RECV:/run/notify CREATE:notices &
eventually test -S /run/notify
start run_unit ExecStart
eventually grep -qx READY=1 notices
expect_served share /srv/trunkline

mkdir -m 777 /srv/added
printf '[[export]]\nname = "/added"\npath = "/srv/added"\nclients = ["127.0.0.1"]\n' >>$CONFIG
reload
expect_served added /srv/added
echo 'read_olny = true' >>$CONFIG
expect_one_message "$CONFIG:[0-9]+: .*read_olny" reload
expect_served added /srv/added
stop

echo kept >/srv/trunkline/data
dpkg --no-triggers --purge trunkline
expect_output '' find changes/upper -iname '*trunkline*' -not -type c
expect_output kept cat /srv/trunkline/data
