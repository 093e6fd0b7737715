#!/usr/bin/env bash
# A mount of the root crosses into each export that it may use, under that export's rules, with
# privileged_ports on as it is by default. `locks` shows what it holds there.
source "$(dirname "$0")/lib/test.sh"

mkdir -p export/dir archive secret
echo old >archive/file
serve_config "$server_address" <<END
[[export]]
name = "/data/vol"
path = "export"
clients = ["192.0.2.0/24"]
root_squash = false
delegations = false
[[export]]
name = "/archive"
path = "archive"
clients = ["192.0.2.0/24"]
read_only = true
[[export]]
name = "/secret"
path = "secret"
clients = ["198.51.100.0/24"]
END
mount_one
expect_output $'archive\ndata' ls one
expect_error 'No such file' stat one/secret
expect_error 'Read-only|Permission denied' mkdir one/new
expect_output old cat one/archive/file
expect_error 'Read-only' mkdir one/archive/new

spawn holder
must holder open one/data/vol/dir/file RDWR,CREAT
must holder lock one/data/vol/dir/file write 100 50
locks=$(admin locks)
[[ $locks =~ /data/vol/dir/file\ +lock\ +write\ +100-149\ +[0-9a-f]{16}\ +Linux ]] || fail "$locks"
echo "$locks"
admin clients
admin status
end_processes
unmount one/data/vol one/archive
finish
