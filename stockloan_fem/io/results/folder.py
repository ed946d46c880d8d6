"""Put a set of result files into a folder that may hold earlier results, and files that are not ours.

The files are written into a hidden staging folder and then moved. result.json lists them all. It is deleted first and
moved last, and meanwhile a ledger file lists them, so a killed run leaves no file whose owner is unknown.
"""

import contextlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.io.results.result import SUMMARY, read_summary
from stockloan_fem.runtime import files
from stockloan_fem.runtime.backend import MPI

STAGING, LEDGER = ".stockloan-fem-draft", ".stockloan-fem-ledger"
#: Every name that a result may use. Nothing else is ever deleted, whatever an edited result.json lists.
NAMES = re.compile(
    r"result\.json|case\.toml|mesh\.msh|(prices|boundary)\.csv|(surface|boundary|greeks)\.png|solution\.pvd"
    r"|paraview/date-\d+(\.pvtu|-rank-\d+\.vtu)"
)


def refuse_taken(comm: MPI.Intracomm, folder: Path, overwrite: bool, mesh: bool) -> None:
    """Refuse a folder that is unwritable, or has files in the way. `mesh` says whether mesh.msh will be written."""

    def check() -> None:
        files.refuse_unwritable(folder, "name another folder")
        if (folder / "paraview").exists():
            files.refuse_unwritable(folder / "paraview", "move it, or name another folder")
        ours = _our_files(folder)
        if (folder / SUMMARY).exists() and not overwrite:
            raise InputError(
                f"{folder} holds earlier results: name another folder, or replace them with --overwrite "
                "(in Python, overwrite=True)"
            )
        for path in sorted([*folder.glob("*"), *folder.glob("paraview/*")]):
            name = path.relative_to(folder).as_posix()
            if NAMES.fullmatch(name) and name not in ours and (mesh or name != "mesh.msh"):
                raise InputError(
                    f"{path} is in the way, and stockloan-fem did not write it: move it, or name another folder"
                )

    try:
        files.on_first_rank(comm, check)
    except OSError as error:
        raise InputError(f"{folder} cannot be used ({files.reason(error)}): name another folder") from error


def written_by(comm: MPI.Intracomm, folder: Path, run_id: str) -> bool:
    """Whether the folder holds the results of this very run, which was interrupted after it wrote them."""
    try:
        return files.on_first_rank(comm, lambda: read_summary(folder).get("run") == run_id)
    except InputError:
        return False


@contextlib.contextmanager
def staging_folder(comm: MPI.Intracomm, folder: Path) -> Iterator[Path]:
    """A temporary folder within `folder`. Its name is random, so that two runs cannot mix their files. Collective."""
    staging = folder / files.on_first_rank(comm, lambda: f"{STAGING}-{secrets.token_hex(4)}")

    def create() -> None:
        for other in folder.glob(f"{STAGING}-*"):  # left by a killed run
            shutil.rmtree(other, ignore_errors=True)
        (staging / "paraview").mkdir(parents=True)

    try:
        files.on_first_rank(comm, create)
        yield staging
    except OSError as error:
        raise SolveError(f"the results could not be written to {folder} ({files.reason(error)})") from error
    finally:
        if comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)


def publish(staging: Path, names: list[str]) -> None:
    """Move the named files, and then result.json, from the staging folder into its parent."""
    folder, earlier = staging.parent, _our_files(staging.parent)
    (folder / "paraview").mkdir(exist_ok=True)
    files.replace(folder / LEDGER, json.dumps(sorted({*earlier, *names})).encode())
    for name in (SUMMARY, *earlier.difference(names)):
        (folder / name).unlink(missing_ok=True)
    for name in names:
        os.replace(staging / name, folder / name)
    for place in (folder / "paraview", folder):
        files.sync_folder(place)
    os.replace(staging / SUMMARY, folder / SUMMARY)
    (folder / LEDGER).unlink()
    files.sync_folder(folder)


def _our_files(folder: Path) -> set[str]:
    """The files that an earlier run wrote, by its result.json and its ledger."""
    lists = [[SUMMARY], read_summary(folder).get("files")] if (folder / SUMMARY).exists() else []
    with contextlib.suppress(FileNotFoundError, ValueError):
        lists.append(json.loads((folder / LEDGER).read_bytes()))
    return {name for names in lists if isinstance(names, list) for name in names if NAMES.fullmatch(str(name))}
