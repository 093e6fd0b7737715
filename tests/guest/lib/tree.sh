# shellcheck shell=bash
# Builds and compares directory trees.

# make_tree DIRECTORY: a small tree with each kind of entry that archives hold.
make_tree() (
    mkdir -p "$1"/{empty,deep/a/b/c/d/e/f,shared}
    cd "$1" || exit
    echo text >plain
    echo spaces >'a name with spaces'
    echo letters >'naïve-名前'
    echo longest >"$(printf 'n%.0s' {1..255})"
    : >nothing
    head -c 1200001 /dev/urandom >deep/a/b/c/d/e/f/large
    install -m 755 plain program
    install -m 444 plain fixed
    install -m 600 plain private
    chmod 1777 shared
    ln plain deep/hard-link
    ln -s ../plain deep/relative
    ln -s /no/such/file dangling
    ln -s "$(printf 'long/%.0s' {1..200})" long-link
    mkfifo pipe
    touch -d '2001-02-03 04:05:06.123456789' plain empty
    touch -d '2040-01-01 00:00:00' program
)

# copy_tree FROM TO [LAUNCHER...]: unpacks an archive of FROM, as whoever the launcher makes it.
copy_tree() {
    "${@:3}" mkdir "$2"
    tar --create --format=posix --directory "$1" . |
        "${@:3}" tar --extract --same-permissions --directory "$2"
}

# A directory's size and link count are the file system's own business, and are left out.
describe_tree() (
    cd "$1" || exit
    find . -type d -printf '%p %M %U:%G %T@\n' -o -printf '%p %M %U:%G %T@ %n %s %l\n' | sort
    find . -type f -exec cksum {} + | sort
)

# expect_same_tree EXPECTED ACTUAL
expect_same_tree() {
    describe_tree "$1" >"$TEST_DIR/expected-tree"
    describe_tree "$2" >"$TEST_DIR/actual-tree"
    diff "$TEST_DIR"/{expected,actual}-tree || fail "$2 differs from $1"
}
