#!/usr/bin/env bash
# Run a command beside a real one-node Slurm, in a new empty folder, and then remove both.
#   sudo slurm/one-node.sh COMMAND...
# The cluster has its own key and a network that holds only loopback, so it meets no other Slurm or machine.
set -euo pipefail

fail() { echo "slurm/one-node.sh: $*" >&2; exit 1; }
[[ $(id -u) == 0 ]] || fail "run it as root, which slurmd needs."
for tool in munged slurmctld slurmd sbatch ip unshare; do
  command -v $tool >/dev/null || fail "$tool is missing. Run \`apt-get install slurmctld slurmd slurm-client munge iproute2\`."
done
[[ -n ${IN_OWN_NETWORK:-} ]] || IN_OWN_NETWORK=yes exec unshare --net bash "$0" "$@"
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # with 127.0.0.1 alone, glibc tells Slurm that there is no IPv4

cluster=$(mktemp -d)
chmod 755 "$cluster"
mkdir "$cluster"/{state,spool,jobs}
export SLURM_CONF=$cluster/slurm.conf UCX_TLS=self,sm
daemons=()

stop() {
  local status=$?
  ((status == 0)) || tail -n 20 "$cluster"/*.log "$cluster"/jobs/*.out >&2 || true
  timeout 10 scancel --full --signal=KILL --partition=main 2>/dev/null || true
  for _ in {1..20}; do [[ -n $(timeout 5 squeue -h 2>/dev/null) ]] || break; sleep 0.5; done
  for daemon in "${daemons[@]}"; do { kill "$daemon" && wait "$daemon"; } 2>/dev/null || true; done
  rm -rf "$cluster"
}
trap stop EXIT

start() { "$@" >"$cluster/$1.log" 2>&1 & daemons=($! "${daemons[@]}"); }

cat >"$SLURM_CONF" <<END
ClusterName=one-node
SlurmctldHost=$(hostname -s)(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
# A requeued job waits until its credential has expired.
AuthInfo=socket=$cluster/munge.socket,cred_expire=10
StateSaveLocation=$cluster/state
SlurmdSpoolDir=$cluster/spool
SlurmctldPidFile=$cluster/slurmctld.pid
SlurmdPidFile=$cluster/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=ALL Default=YES State=UP
END

(umask 077 && head -c 128 /dev/urandom >"$cluster/munge.key")
start munged --foreground --key-file="$cluster/munge.key" --socket="$cluster/munge.socket" \
  --pid-file="$cluster/munge.pid" --seed-file="$cluster/munge.seed"
for _ in {1..50}; do [[ -S $cluster/munge.socket ]] && break; sleep 0.2; done
start slurmctld -D
start slurmd -D
for _ in {1..30}; do [[ $(sinfo -h -o %t 2>/dev/null) == idle ]] && break; sleep 1; done
[[ $(sinfo -h -o %t) == idle ]] || fail "the node did not come up."

cd "$cluster/jobs"
"$@"
