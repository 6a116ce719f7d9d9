#!/usr/bin/env bash
# Starts a one-node Slurm in a network namespace that has only loopback, and runs the tests there.
set -euo pipefail
python=$1
shift

if [ -z "${QCTRL_IN_NAMESPACE:-}" ]; then
    if ! command -v slurmctld >/dev/null || ! command -v ip >/dev/null; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq slurm-wlm munge iproute2
    fi
    QCTRL_IN_NAMESPACE=1 exec unshare -n "$0" "$python" "$@"
fi

ip link set lo up
ip addr add 127.0.0.2/8 dev lo
scratch=$(mktemp -d)
chmod 755 "$scratch"
trap 'scancel --user="$(id -un)" || true; kill $(jobs -p) 2>/dev/null; wait; rm -rf "$scratch"' EXIT

# Without these three, Ray asks cloud metadata addresses what it runs on, and listens beyond loopback.
export HOME=$scratch RAY_USAGE_STATS_ENABLED=0 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0
echo '{}' >"$HOME/ray_bootstrap_config.yaml"

export SLURM_CONF=$scratch/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MpiDefault=none
SlurmdParameters=config_overrides
ReturnToService=2
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
SlurmctldLogFile=$scratch/slurmctld.log
SlurmdLogFile=$scratch/slurmd.log
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
PartitionName=main Nodes=ALL Default=YES State=UP
CONF
mkdir "$scratch/state" "$scratch/spool"
(umask 077 && head -c 1024 /dev/urandom >"$scratch/munge.key")
munged --foreground --force --key-file="$scratch/munge.key" --socket="$scratch/munge.socket" \
    --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed" 2>"$scratch/munge.log" &
until [ -S "$scratch/munge.socket" ]; do kill -0 $! && sleep 0.2; done
slurmctld -D 2>/dev/null &
slurmd -D 2>/dev/null &
for _ in $(seq 60); do
    [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ] && break
    sleep 1
done

"$python" -m pytest --confcutdir=tests/cluster tests/cluster/test_launchers.py "$@"
