#!/usr/bin/env bash
# with_slurm.sh COMMAND...: run a command beside a private one-node SLURM that listens on loopback only.
set -euo pipefail
export PATH=$PATH:/usr/sbin
home=$(mktemp -d) host=$(hostname -s) daemons=()
chmod 755 "$home"
stop() {
    scancel --me 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$home"
}
trap stop EXIT

mkdir "$home/state" "$home/spool"
(umask 077 && head -c 128 /dev/urandom >"$home/key")
export SLURM_CONF=$home/slurm.conf
cat >"$SLURM_CONF" <<EOF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$home/munge.sock,cred_expire=10
SlurmUser=root
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/ctld.pid
SlurmdPidFile=$home/d.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
MpiDefault=${SLURM_MPI_TYPE:-pmi2}
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=2
PartitionName=test Nodes=ALL Default=YES State=UP
EOF

munged -F -f --key-file="$home/key" --socket="$home/munge.sock" --pid-file="$home/munge.pid" \
    --log-file="$home/munge.log" --seed-file="$home/munge.seed" >"$home/log" 2>&1 &
daemons+=($!)
sleep 1
for daemon in slurmctld slurmd; do
    "$daemon" -D >>"$home/log" 2>&1 &
    daemons+=($!)
done
for _ in $(seq 60); do
    [ "$(sinfo -h -o %t 2>/dev/null)" = idle ] && break
    sleep 0.5
done
[ "$(sinfo -h -o %t)" = idle ] || { cat "$home/log" && exit 1; }
"$@"
