#!/usr/bin/env bash
# Make .venv and install the pinned versions, unless that has been done.
#   setup.sh run    what pricing and the demos need
#   setup.sh dev    also the tools for tests, linting, benchmarks and the manual
set -euo pipefail
cd "$(dirname "$0")/.."

case "${1:-}" in
  run) extras=wheels ;;
  dev) extras=wheels,dev,docs ;;
  *) echo "usage: $0 run|dev" >&2; exit 2 ;;
esac
level=$1
notes=.venv/.setup  # only in a .venv of this script's own does it hold "ours", and only such a one is ever emptied

say() { echo "setup: $*" >&2; }
fail() { say "$@"; exit 1; }

# By running it, because a pyenv shim can exist and still fail. The wheels do not load in a free-threaded Python.
suitable() {
  "$1" -c 'import sys, sysconfig
sys.exit(sys.version_info < (3, 12) or sys.implementation.name != "cpython"
         or bool(sysconfig.get_config_var("Py_GIL_DISABLED")))' >/dev/null 2>&1
}

lacks_venv() { ! "$1" -c 'import ensurepip, venv' 2>/dev/null; }

lacks_headers() {
  ! "$1" -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))'
}

version_of() { "$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])'; }

check_platform() {
  local elsewhere="Get DOLFINx 0.11 from conda, Spack or its container instead: see docs/install.md." libc
  [[ $(uname -sm) == "Linux x86_64" ]] || fail "the DOLFINx wheel is for Linux x86_64, and this is $(uname -sm). $elsewhere"
  libc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || libc="another C library"
  [[ $libc =~ ^glibc\ 2\.([0-9]+) && ${BASH_REMATCH[1]} -ge 34 ]] ||
    fail "the DOLFINx wheel needs glibc 2.34 or newer, and this system has $libc. $elsewhere"
}

# A candidate may lead, through a link or a shim, into the very .venv that is about to be replaced.
real_python() { "$1" -c 'import os, sys; print(os.path.realpath(sys._base_executable))'; }

# The first complete one, or else the first that is new enough, so that what it lacks can be named.
find_python() {
  if [[ -n ${PYTHON:-} ]]; then
    suitable "$PYTHON" || fail "PYTHON=$PYTHON does not run as CPython 3.12 or newer. Name another, or leave PYTHON unset."
    real_python "$PYTHON"
    return
  fi
  local candidate incomplete="" pyenv
  pyenv=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}
  while read -r candidate; do
    suitable "$candidate" || continue
    candidate=$(real_python "$candidate")
    if ! lacks_venv "$candidate" && ! lacks_headers "$candidate"; then echo "$candidate"; return; fi
    incomplete=${incomplete:-$candidate}
  done <<<"$(type -ap python3.12 python3.13 python3 python3.{14..19} python; printf '%s\n' "$pyenv"/versions/*/bin/python3)"
  [[ -n $incomplete ]] || fail "found no Python 3.12 or newer. Install one (\`apt-get install python3-venv python3-dev\`" \
    "on Debian 13 or Ubuntu 24.04, or \`pyenv install 3.12\`), or name it: make PYTHON=/path/to/python"
  echo "$incomplete"
}

# FFCx compiles the weak forms at run time, with the compiler that Python names.
check_compiler() {
  local compiler version
  version=$(version_of "$1")
  read -ra compiler <<<"${CC:-$("$1" -c 'import sysconfig; print(sysconfig.get_config_var("CC") or "cc")')}"
  echo '#include <math.h>' | "${compiler[@]}" -fsyntax-only -x c - 2>/dev/null ||
    fail "the C compiler \`${compiler[0]}\` is missing or does not work. Run \`apt-get install gcc libc6-dev\`" \
      "or \`dnf install gcc\`, or name another: make CC=clang"
  ! lacks_headers "$1" ||
    fail "$1 has no Python.h. Run \`apt-get install python$version-dev\` or \`dnf install python$version-devel\`."
}

# A .venv holds its own path, so one that was moved or copied is of no use.
usable() { suitable .venv/bin/python && [[ -e .venv/bin/pip ]] && grep -qsF "$PWD/.venv" .venv/bin/pip; }

is_chosen_python() { [[ -z ${PYTHON:-} || $(real_python "$PYTHON" 2>/dev/null) == "$(real_python .venv/bin/python)" ]]; }

make_venv() {
  local python
  if [[ ! -e $notes/ours && -n $(find .venv/ -mindepth 1 -maxdepth 1 ! -name .setup 2>/dev/null) ]]; then
    fail ".venv was not made by this script and does not fit: it is damaged, moved or on another Python. Remove it and try again."
  fi
  python=$(find_python)
  ! lacks_venv "$python" || fail "$python has no venv module. Run \`apt-get install python$(version_of "$python")-venv\`."
  check_compiler "$python"
  say "making .venv with $python"
  mkdir -p $notes
  touch $notes/ours $notes/unfinished
  rm -f $notes/run $notes/dev
  find .venv/ -mindepth 1 -maxdepth 1 ! -name .setup -exec rm -rf {} +
  "$python" -m venv .venv
}

pip_install() {
  .venv/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[$extras]" "$@" ||
    fail "pip failed, for the reason above. Mend that and try again."
}

set_up() {
  check_platform
  # A killed pip leaves packages that look installed and are not, so after one nothing is trusted.
  if usable && is_chosen_python && [[ ! -e $notes/unfinished || ! -e $notes/ours ]]; then
    check_compiler .venv/bin/python
    pip_install --dry-run >/dev/null  # so that a lost network does not cost a working .venv
  else
    make_venv
  fi
  say "installing the pinned versions of [$extras], which takes a minute or two"
  mkdir -p $notes
  touch $notes/unfinished
  rm -f $notes/run $notes/dev
  pip_install
  .venv/bin/python -c 'import stockloan_fem.runtime.backend' || fail "DOLFINx is installed but does not start, for the reason above."
  echo "$wanted" >$notes/run
  [[ $level == run ]] || echo "$wanted" >$notes/dev
  rm $notes/unfinished
}

# Two at once would share one .venv. The lock ends with the process.
exec 9<scripts/setup.sh
flock 9 2>/dev/null || true

wanted=$(cat pyproject.toml constraints.txt | cksum)
if [[ $(cat "$notes/$level" 2>/dev/null) != "$wanted" || -e $notes/unfinished ]] || ! usable || ! is_chosen_python; then
  set_up
fi

if [[ $level == dev ]] && ! reason=$(.venv/bin/python -c 'import gmsh' 2>&1); then
  say "gmsh does not load (${reason##*$'\n'}), and the mesh tests need it. Run" \
    "\`apt-get install $(xargs <scripts/gmsh-packages.txt)\`."
fi
