#!/usr/bin/env bash
# Try the batch scripts on a real one-node Slurm. After `make setup`:  sudo slurm/check.sh
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
export PATH=$here/../.venv/bin:$PATH
[[ ${1:-} == --inside ]] || exec bash "$here/one-node.sh" bash "$here/check.sh" --inside

fail() { echo "slurm/check.sh: $*" >&2; exit 1; }
await() { for _ in {1..3000}; do "$@" && return; sleep 0.2; done; fail "gave up waiting for: $*"; }
gone() { [[ -z $(squeue -h -j "$1") ]]; }
expect() { [[ $(scontrol -o show job "$1") == *" $2 "* ]] || fail "job $1 does not have $2: $(scontrol show job "$1")"; }

echo "== serial copies"
stockloan-fem example american-put >put.toml
status=0
srun -n 2 --mpi=none stockloan-fem price put.toml 2>copies.out || status=$?
if [[ $status != 2 ]] || ! grep -m 1 "2 serial copies" copies.out; then fail "serial copies were not refused"; fi
copies=$(STOCKLOAN_FEM_SERIAL_COPIES=1 srun -n 2 --mpi=none stockloan-fem price put.toml --json | grep -c '"ranks": 1')
[[ $copies == 2 ]] || fail "copies that were meant did not run"
sbatch --quiet --wait -n 2 --wrap "stockloan-fem price put.toml" || fail "a plain command in an allocation was refused"

echo "== an interactive shell of a two-task step"
cat >typed <<'END'
stockloan-fem price put.toml --json >alone.json
sbatch --quiet --hold -n 2 -o inherited.out --wrap "stockloan-fem price put.toml --json
  srun --mpi=pmi2 stockloan-fem price put.toml --json
  srun --mpi=none stockloan-fem price put.toml"
exit
END
timeout 300 script -qc "srun -n 2 --mpi=pmi2 --pty bash --norc" /dev/null <typed >shell.out || fail "the shell hung"
grep -q '"ranks": 1' alone.json || fail "a command in the shell did not run alone: $(cat shell.out)"
job=$(squeue -h -t PENDING -o %i)
scontrol release "$job"
await gone "$job"
for wanted in '"ranks": 1' '"ranks": 2' "2 serial copies"; do
  grep -q "$wanted" inherited.out || fail "a job from that shell did not show $wanted"
done

echo "== one solve: warned, requeued, cancelled, submitted again"
stockloan-fem example stock-loan-paper | sed 's/^steps = [0-9]*/steps = 20000/' >loan.toml
srun -n 2 --mpi=pmi2 stockloan-fem price loan.toml --json >unbroken.json
solve=(--parsable -n 2 -o solve.out "$here/solve.sbatch" loan.toml results --json --checkpoint-every 1)
checkpoint=results/checkpoint/checkpoint.json
job=$(sbatch "${solve[@]}")
await test -e $checkpoint
scancel --signal=USR1 "$job"  # what --signal sends before the time limit
restarted() { [[ $(scontrol -o show job "$job") == *" Restarts=1 "* ]] || gone "$job"; }
await restarted
expect "$job" Restarts=1
touch requeued
await test $checkpoint -nt requeued
scancel "$job"
await gone "$job"
expect "$job" JobState=CANCELLED
job=$(sbatch "${solve[@]}")
await gone "$job"
expect "$job" JobState=COMPLETED
cut -c 1-160 solve.out
python - <<'END'
import json
unbroken = json.load(open("unbroken.json"))
(resumed,) = (json.loads(line) for line in open("solve.out") if line.startswith("{"))
gap = max(abs(a["value"] - b["value"]) for a, b in zip(unbroken["points"], resumed["points"], strict=True))
print(f"resumed on {resumed['stats']['ranks']} ranks: {resumed['points'][0]['value']}, {gap:.1e} from the unbroken run")
assert gap < 1e-9 and resumed["stats"]["ranks"] == 2
END

echo "== a book as an array, on a cold cache, with one task warned and requeued"
{
  echo type,right,strike,exercise,maturity,model,rate,volatility,S
  seq -f "option,put,%g,american,0.25,black-scholes,0.1,0.2,100" 81 140
} >book.csv
stockloan-fem book book.csv --out serial.csv
job=$(STOCKLOAN_FEM_CACHE=$PWD/cold sbatch --parsable --array=0-2 "$here/book.sbatch" book.csv prices.csv)
begun() { [[ $(find prices.csv.journal -type f -size +0 2>/dev/null | wc -l) -ge 3 ]]; }  # a file for each task
await begun
scancel --signal=USR1 "${job}_2"
await gone "$job"
tail -n 4 "slurm-${job}"_*.out
for task in 0 1 2; do expect "${job}_$task" JobState=COMPLETED; done
expect "${job}_0" Restarts=0
expect "${job}_2" Restarts=1
cmp serial.csv prices.csv
echo "The batch scripts passed."
