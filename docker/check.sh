#!/usr/bin/env bash
# Build the image with buildah and use it, on a machine with no container engine and no image registry.
#   sudo docker/check.sh [FOLDER]
# The base is made by debootstrap, or taken from FOLDER, which holds one. Nothing is left behind.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

fail() { echo "docker/check.sh: $*" >&2; exit 1; }
[[ $(id -u) == 0 ]] || fail "run it as root, which debootstrap and chroot need."
for tool in buildah debootstrap; do
  command -v $tool >/dev/null || fail "$tool is missing. Run \`apt-get install buildah debootstrap\`."
done

scratch=$(mktemp -d)
chmod 755 "$scratch"
trap 'rm -rf --one-file-system "$scratch"' EXIT
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$scratch/images" --runroot "$scratch/run" --storage-driver vfs "$@"; }

system=${1:-$scratch/system}
[[ $# -gt 0 ]] || debootstrap --variant=minbase trixie "$system" >/dev/null
base=$(buildah from scratch)
buildah copy --quiet "$base" "$system" /
buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
# What pip needs on this network goes into the throw-away base, and so stays out of the Dockerfile.
if [[ -n ${PIP_CERT:-} ]]; then
  buildah copy --quiet "$base" "$PIP_CERT" /etc/pip-cert.pem
  buildah config --env PIP_CERT=/etc/pip-cert.pem "$base"
fi
[[ -z ${PIP_INDEX_URL:-} ]] || buildah config --env "PIP_INDEX_URL=$PIP_INDEX_URL" "$base"
buildah commit --quiet --rm "$base" base >/dev/null

buildah build --pull-never --build-arg BASE=base -f "$root/docker/Dockerfile" -t stockloan-fem "$root"
container=$(buildah from --pull-never stockloan-fem)

# shellcheck disable=SC2016  # it is for the shell inside
buildah run --env UCX_TLS=self,sm "$container" -- bash -euo pipefail -c '
  echo "== running as $(id -un)"
  [[ $(id -u) != 0 && ! -w /opt/stockloan-fem/venv ]]

  echo "== the command, with no compiler: the cache is warm"
  stockloan-fem example stock-loan >loan.toml
  CC=false stockloan-fem price loan.toml --json >one.json
  [[ ! -e ~/.cache/stockloan-fem/kernels ]]

  echo "== mpirun -n 2"
  mpirun -n 2 stockloan-fem price loan.toml --json >two.json
  python - <<END
import json
one, two = (json.load(open(name)) for name in ("one.json", "two.json"))
print(one["points"][0]["value"], two["points"][0]["value"])
assert two["stats"]["ranks"] == 2
assert all(abs(a["value"] - b["value"]) < 1e-9 for a, b in zip(one["points"], two["points"], strict=True))
END

  echo "== an element that has to be compiled, and gmsh"
  stockloan-fem example american-put >put.toml
  printf "[numerics]\ndegree = 2\n" >>put.toml
  stockloan-fem price put.toml
  python -c "import gmsh; gmsh.initialize()"

  echo "== a read-only home folder, beside the read-only install"
  mkdir -m 555 locked
  HOME=$PWD/locked stockloan-fem price put.toml
  HOME=$PWD/locked CC=false stockloan-fem price put.toml >/dev/null
  ls -d /tmp/stockloan-fem-*

  echo "== a demo, on two ranks"
  mpirun -n 2 python /opt/stockloan-fem/demos/first_loan.py
  [[ -s output/first_loan.png ]]
'
echo "The image passed."
