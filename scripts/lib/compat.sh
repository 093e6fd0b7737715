# shellcheck shell=bash
# The steps of the stage `compat`, which holds this tree against the release. $target is Cargo's
# directory. From Cargo 1.91 on, these builds use the dependencies that it has already.

readonly RELEASE=58eef29
readonly SEMVER_CHECKS_VERSION=0.51.0
readonly PUBLIC_CRATES=(trunkline trunkline_rdma)

semver_checks_home=${XDG_CACHE_HOME:-$HOME/.cache}/trunkline/cargo-semver-checks-$SEMVER_CHECKS_VERSION

# Without optimisation, which would take much longer than it saves.
install_semver_checks() {
    [[ ! -x $semver_checks_home/bin/cargo-semver-checks ]] || return 0
    echo "Building cargo-semver-checks into $semver_checks_home"
    CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16 \
        env -u CARGO_TARGET_DIR nice cargo install --quiet --locked --root "$semver_checks_home" \
        "cargo-semver-checks@$SEMVER_CHECKS_VERSION"
}

# unpack_release DIRECTORY: its crates get a version of their own, or Cargo would take what it has
# built of them for this tree's.
unpack_release() {
    rm -rf "$1" && mkdir -p "$1" && git archive $RELEASE | tar -x -C "$1" || return
    sed -i -E "s/^(version = \"[0-9.]+)\"/\1+$RELEASE\"/" "$1/Cargo.toml"
    sed -i -E "/^name = \"trunkline(-rdma)?\"/ { n; s/\"$/+$RELEASE\"/ }" "$1/Cargo.lock"
}

# compat_cargo TREE OUTPUT SUBCOMMAND [ARGUMENT...]
compat_cargo() {
    CARGO_BUILD_BUILD_DIR=${CARGO_BUILD_BUILD_DIR:-${target:?}} \
        cargo "$3" --locked --manifest-path "$1/Cargo.toml" --target-dir "$2" "${@:4}"
}

# describe_api TREE OUTPUT: writes OUTPUT/doc/CRATE.json.
describe_api() {
    rm -rf "$2/doc"
    RUSTDOC=$PWD/scripts/lib/rustdoc-json RUSTDOCFLAGS='' \
        compat_cargo "$1" "$2" doc --workspace --lib --all-features --no-deps
}

# keeps_api OLD NEW: two of those files. Additions are allowed whatever the versions say.
keeps_api() {
    "$semver_checks_home/bin/cargo-semver-checks" semver-checks --release-type minor \
        --baseline-rustdoc "$1" --current-rustdoc "$2"
}

# keeps_types OLD NEW
keeps_types() {
    local old new changed
    old=$(jq -rf scripts/lib/api-types.jq "$1") && new=$(jq -rf scripts/lib/api-types.jq "$2") &&
        [[ -n $old ]] || return
    changed=$(comm -23 <(sort -u <<<"$old") <(sort -u <<<"$new") | cut -d' ' -f1)
    [[ -n $changed ]] || return 0
    printf 'These are gone, or have other types than in %s:\n%s\n' $RELEASE "$changed" >&2
    return 1
}

# check_migration DIRECTORY
check_migration() {
    if ! compat_cargo "$1/released" "$1/released/target" build --bin trunkline; then
        record FAIL compat/migration "$RELEASE does not build"
        return
    fi
    TRUNKLINE_RELEASED=$1/released/target/debug/trunkline \
        check_rust_tests compat/migration "${CARGO_TEST[@]}" --test migration released::
}

# check_api DIRECTORY INSTALLER: the second is the process that runs install_semver_checks.
check_api() {
    local old=$1/released/target new=$1/current crate is_described=yes
    describe_api "$1/released" "$old" && describe_api . "$new" || is_described=no
    if ! wait "$2" || [[ $is_described == no ]]; then
        record FAIL compat/api "rustdoc failed, or cargo-semver-checks does not build"
        return
    fi
    for crate in "${PUBLIC_CRATES[@]}"; do
        check "compat/api/$crate" keeps_api {"$old","$new"}/doc/"$crate.json"
        check "compat/types/$crate" keeps_types {"$old","$new"}/doc/"$crate.json"
    done
}
