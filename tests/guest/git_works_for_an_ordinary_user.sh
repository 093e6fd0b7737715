#!/usr/bin/env bash
# Git relies on exclusive creates, read-only new files, links and renames.
source "$(dirname "$0")/lib/test.sh"

git() {
    as_user git -c user.name=Test -c user.email=test@example.com -c init.defaultBranch=main "$@"
}

cp -r "$lib/.." home/origin
chown -R $USER_ID:$USER_ID home
git -C home/origin init --quiet
git -C home/origin add .
git -C home/origin commit --quiet --message First
serve export
mount_one

git clone --quiet --no-local home/origin one/clone
echo change | as_user tee -a one/clone/run one/clone/new
git -C one/clone mv lib moved
git -C one/clone add .
git -C one/clone commit --quiet --message Second
git -C one/clone repack -adq

remount_one
git -C one/clone fsck --full --strict
expect_output '' git -C one/clone status --porcelain
expect_output $'Second\nFirst' git -C export/clone log --format=%s
expect_output '' find export/clone ! -uid $USER_ID
finish
