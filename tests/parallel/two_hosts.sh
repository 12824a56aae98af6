#!/usr/bin/env bash
# MPICH's mpirun across two hosts that exist only for this launch. It needs root.
#
#     two_hosts.sh MPIRUN RANKS_PER_HOST COMMAND ...
#
# Each host is a network namespace with its own name, processes and shared memory. They share the
# file system and one veth cable, and reach nothing else. The bytes that each put on the cable are
# left in ./host1.bytes and ./host2.bytes.
#
# The namespaces are named in a private /run/netns, so they go with this script however it ends.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
script=$(realpath "$0")

connect() {
    local mpirun=$1 each=$2 n
    shift 2
    mkdir -p /run/netns
    mount -t tmpfs none /run/netns
    ip netns add host1
    ip netns add host2
    ip link add cable netns host1 type veth peer name cable netns host2
    for n in 1 2; do
        ip -n "host$n" address add "192.0.2.$n/24" dev cable
        ip -n "host$n" link set lo up
        ip -n "host$n" link set cable up
    done
    for n in 1 2; do # MPI passes over a link that is still coming up
        until [[ $(ip -n "host$n" link show cable) == *"state UP"* ]]; do sleep 0.1; done
    done
    ip netns exec host1 "$mpirun" -launcher rsh -launcher-exec "$script" -localhost 192.0.2.1 \
        -hosts "host1:$each,host2:$each" -n $((2 * each)) "$@"
    for n in 1 2; do
        ip netns exec "host$n" cat /sys/class/net/cable/statistics/tx_bytes >"host$n.bytes"
    done
}

# What rsh would do: run the words in a shell on that host.
log_in() {
    ip netns exec "$1" unshare --uts --ipc --pid --fork --mount-proc bash -ec \
        'hostname "$0"; mount -t tmpfs none /dev/shm; eval "$*"' "$@"
}

case $1 in
host[12]) log_in "$@" ;;
connect) connect "${@:2}" ;;
*) exec unshare --net --pid --mount-proc --kill-child bash "$script" connect "$@" ;;
esac
