#!/usr/bin/env bash
# Run tests on a second build of DOLFINx: Debian sid's, with Open MPI and a PETSc that checks its arguments.
#   sudo scripts/second-build.sh FOLDER [arguments of pytest]
# The system is made in FOLDER, and used again by the next run. By default the parallel and mesh tests run.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
packages=(
  python3-dolfinx-real 'libpetsc-real3.*-dbg' openmpi-bin python3-numba python3-matplotlib python3-tqdm python3-gmsh
  python3-pytest python3-hypothesis python3-scipy python3-venv python3-pip python3-setuptools python3-dev gcc
)

fail() { echo "scripts/second-build.sh: $*" >&2; exit 1; }
[[ $# -gt 0 ]] || fail "name a folder for the system, which takes about 4 GB."
[[ $(id -u) == 0 ]] || fail "run it as root, which debootstrap and chroot need."
command -v debootstrap >/dev/null || fail "debootstrap is missing. Run \`apt-get install debootstrap\`."
# The mounts end with this process, so that FOLDER can always be removed safely.
[[ -n ${IN_OWN_MOUNTS:-} ]] || IN_OWN_MOUNTS=yes exec unshare --mount bash "$0" "$@"
system=$(realpath -m "$1")
notes=$system/.second-build
shift

inside() { chroot "$system" env -i PATH=/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8 "$@"; }

bootstrap() {
  local mirror
  # shellcheck disable=SC2016  # it is apt's variable
  mirror=${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
  [[ -n $mirror ]] || fail "apt knows no Debian mirror. Run \`apt-get update\`, or name one in MIRROR."
  [[ -d $notes || -z $(ls -A "$system" 2>/dev/null) ]] || fail "$system holds something else. Name an empty folder."
  mkdir -p "$notes"
  debootstrap --variant=minbase sid "$system" "$mirror"
  touch "$notes/base"
}

install_packages() {
  # The same mirror gets the same rules as on this machine, whose apt may be set up for a dated snapshot.
  apt-config dump Acquire::Check-Valid-Until Acquire::Check-Date >"$system/etc/apt/apt.conf.d/90mirror"
  inside apt-get update -qq
  inside DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}"
  inside apt-get clean
  inside python3 -m venv --system-site-packages /venv
  echo "${packages[*]}" >"$notes/packages"
}

[[ -e $notes/base ]] || bootstrap
mount -t proc proc "$system/proc"
[[ $(cat "$notes/packages" 2>/dev/null) == "${packages[*]}" ]] || install_packages

mount -t tmpfs tmpfs "$system/dev/shm"
mount -t devpts devpts "$system/dev/pts"
mount -t tmpfs tmpfs "$system/tmp"
mount -t sysfs -o ro sysfs "$system/sys" # Open MPI reads the processors from there
rm -rf "$system/source"
mkdir "$system/source"
tar -C "$root" -c --exclude=__pycache__ pyproject.toml constraints.txt README.md stockloan_fem tests benchmarks demos \
  docs meshes scripts | tar -C "$system/source" -x --no-same-owner

builds=$(inside sh -c 'echo /usr/lib/petscdir/petsc3.*/*-real')
settings=(
  PATH=/venv/bin:/usr/bin PETSC_DIR="$builds"
  LD_LIBRARY_PATH="$builds-debug/lib" # the same library with its checks, under the same name
  OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
  OMPI_MCA_pml=ob1 "OMPI_MCA_btl=self,sm" OMPI_MCA_mpi_yield_when_idle=1
)
inside "${settings[@]}" pip install --quiet --no-index --no-build-isolation --no-deps /source
inside "${settings[@]}" python - <<'END'
import numba
from stockloan_fem.runtime.backend import MPI, PETSc
import dolfinx
print("DOLFINx", dolfinx.__version__, "PETSc", PETSc.Sys.getVersion(), *MPI.get_vendor(), "numba", numba.__version__)
assert "-debug/lib/libpetsc" in open("/proc/self/maps").read(), "PETSc's debug build was not loaded"
END
[[ $# -gt 0 ]] || set -- tests/test_parallel.py tests/test_meshes.py
inside "${settings[@]}" env --chdir=/source python -m pytest "$@"
