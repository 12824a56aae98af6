#!/usr/bin/env bash
# A private Slurm of two nodes on this machine. It needs root.
#
#     slurm_cluster.sh start DIR             returns once the nodes are idle
#     slurm_cluster.sh run DIR COMMAND ...   runs sbatch, squeue, ... against it
#     slurm_cluster.sh stop DIR
#
# The cluster has its own network namespace, with nothing but loopback, so it cannot reach or be
# reached by a real one. It also has its own process namespace, so its jobs end with it.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
action=$1
folder=$(realpath "$2")
script=$(realpath "$0")
shift 2

for name in $(compgen -e); do
    if [[ $name =~ ^(SLURM|SBATCH|SRUN|SQUEUE|SINFO|SCANCEL)_ ]]; then unset "$name"; fi
done
export SLURM_CONF=$folder/slurm.conf

configure() {
    cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool-%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
MpiDefault=none
MailProg=/bin/true
MessageTimeout=30
OverTimeLimit=5
ReturnToService=2
NodeName=node1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=17001 CPUs=4
NodeName=node2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=17002 CPUs=4
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
}

serve() {
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, getaddrinfo takes IPv4 to be off
    hostname localhost
    (umask 077 && head -c 128 /dev/urandom >"$folder/munge.key")
    munged --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" \
        --pid-file "$folder/munge.pid" --log-file "$folder/munge.log" --seed-file "$folder/seed"
    mkdir -p "$folder"/{state,spool-node1,spool-node2}
    slurmctld -D -c &
    slurmd -D -N node1 &
    slurmd -D -N node2 &
    touch "$folder/ready"
    sleep 1800 # a cluster that nobody stops ends by itself
}

inside() {
    local spaces=/proc/$(<"$folder/pid")/ns
    nsenter --net="$spaces/net" --uts="$spaces/uts" -- "$@"
}

stop() {
    local pid
    pid=$(<"$folder/pid")
    if grep -qzxF "$folder" "/proc/$pid/cmdline" 2>/dev/null; then kill -KILL "$pid"; fi
    rm "$folder/pid"
}

case $action in
start)
    configure
    rm -f "$folder/ready"
    unshare --net --uts --pid --mount-proc --kill-child bash "$script" serve "$folder" \
        </dev/null >"$folder/log" 2>&1 &
    echo $! >"$folder/pid"
    while ((SECONDS < 40)); do
        sleep 0.2
        kill -0 $! 2>/dev/null || break
        if [[ -e $folder/ready && $(inside timeout 5 sinfo -h -t idle -o %D) == 2 ]]; then exit 0; fi
    done
    stop
    cat "$folder/log" >&2
    exit 1
    ;;
serve) serve ;;
run) inside "$@" ;;
stop) stop ;;
*)
    echo "usage: $0 start|run|stop DIR" >&2
    exit 2
    ;;
esac
