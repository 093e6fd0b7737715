# shellcheck shell=bash disable=SC2034
# What the tests and the set-up of their machine agree on.

readonly USER_ID=4000
readonly RDMA_PORT=20049
# On lab0, in a network of its own, so that a connection to it also comes from it.
readonly SECOND_RDMA_ADDRESS=203.0.113.1
