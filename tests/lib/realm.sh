# shellcheck shell=bash
# A throwaway Kerberos realm, EXAMPLE.TEST, with its KDC on a loopback address that no other test uses.

# start_realm DIRECTORY PORT SKEW_SECONDS USER...
# The directory gets server.keytab with the keys of nfs/guest and other/guest, and client.keytab with
# those of the users, of root/guest, who is root, and of `brief`, whose tickets last 10 seconds.
start_realm() {
    local user _
    export KRB5_CONFIG=$1/krb5.conf KRB5_KDC_PROFILE=$1/krb5.conf KRB5RCACHEDIR=$1
    cat >"$KRB5_CONFIG" <<END
[libdefaults]
    default_realm = EXAMPLE.TEST
    clockskew = $3
    dns_canonicalize_hostname = false
    qualify_shortname = ""
    udp_preference_limit = 1
[realms]
    EXAMPLE.TEST = {
        kdc = 127.0.0.88:$2
        kdc_listen = ""
        kdc_tcp_listen = 127.0.0.88:$2
        database_name = $1/database
        key_stash_file = $1/stash
        auth_to_local = RULE:[2:\$1](root)
        auth_to_local = DEFAULT
    }
[logging]
    kdc = FILE:$1/kdc.log
END
    PATH=$PATH:/usr/sbin
    kdb5_util create -s -W -P "$SRANDOM$SRANDOM" >/dev/null
    {
        printf 'add_principal -randkey %s\n' {nfs,other,root}/guest '-maxlife 10s brief' "${@:4}"
        echo "ktadd -k $1/server.keytab nfs/guest other/guest"
        for user in root/guest brief "${@:4}"; do
            echo "ktadd -k $1/client.keytab $user"
        done
    } | kadmin.local &>"$1/kadmin.log"
    krb5kdc -n &
    kdc_pid=$!
    for _ in {1..600}; do
        ! grep -qs 'commencing operation' "$1/kdc.log" || return 0
        kill -0 $kdc_pid || break
        sleep 0.1
    done
    cat "$1/kdc.log" >&2
    return 1
}
