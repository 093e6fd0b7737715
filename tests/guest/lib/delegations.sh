# shellcheck shell=bash

# prepare_for_delegations NAME POINT: lets the next opens of a spawned process get delegations. In
# NFSv4.0 an owner's first open gets none, and nor does any before CB_NULL has been answered.
prepare_for_delegations() {
    : >"export/first-of-$1"
    must "$1" open "$2/first-of-$1" RDONLY
    [[ $VERSION != 4.0 ]] || sleep 0.5
}

# expect_delegation NAME KIND: the server has granted a read or a write delegation of a file.
expect_delegation() {
    admin locks | grep -E "/$1 +delegation +$2 " || fail "$1 has no $2 delegation: $(admin locks)"
}
