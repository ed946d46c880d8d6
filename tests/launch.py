"""Run the command or a script in its own process, on one rank or several."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "stockloan_fem" / "examples"


def launcher(ranks):
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return [*([mpirun, "-n", str(ranks)] if ranks > 1 else []), sys.executable]


def python(*arguments, ranks=1, timeout=300, **options):
    return subprocess.run(
        [*launcher(ranks), *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )


def command(*arguments, **options):
    return python("-m", "stockloan_fem", *arguments, **options)


def results(done):
    """The JSON lines of a run that must have succeeded."""
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def as_toml(tables):
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        for name, keys in tables.items()
    )
