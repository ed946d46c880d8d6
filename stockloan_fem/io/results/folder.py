"""Put a set of result files into a folder that may hold earlier results, and files that are not ours.

The files are written into a draft folder and then renamed. result.json names them all. It is the first to go and
the last to come, and meanwhile a ledger names them, so a killed run leaves no file whose owner is unknown.
"""

import contextlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path

from stockloan_fem.errors import InputError
from stockloan_fem.io.results.result import SUMMARY, read_summary
from stockloan_fem.runtime import files

DRAFT, LEDGER = ".stockloan-fem-draft", ".stockloan-fem-ledger"
#: Every name that a result may use. Nothing else is ever deleted, whatever an edited result.json lists.
NAMES = re.compile(
    r"result\.json|case\.toml|mesh\.msh|(prices|boundary)\.csv|(surface|boundary|greeks)\.png|solution\.pvd"
    r"|paraview/date-\d+(\.pvtu|-rank-\d+\.vtu)"
)


def refuse_taken(folder: Path, overwrite: bool, mesh: bool) -> None:
    """Refuse now what `publish` would have to refuse after the solve. `mesh` says that one will be copied."""
    files.refuse_unwritable(folder, "name another folder")
    if (folder / "paraview").exists():
        files.refuse_unwritable(folder / "paraview", "move it, or name another folder")
    ours = _ours(folder)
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


def new_draft(folder: Path) -> Path:
    """Its name is this run's own, so that two runs into one folder cannot mix their drafts."""
    return folder / f"{DRAFT}-{secrets.token_hex(4)}"


def begin(draft: Path) -> None:
    for other in draft.parent.glob(f"{DRAFT}-*"):  # a killed run's
        discard(other)
    (draft / "paraview").mkdir(parents=True)


def discard(draft: Path) -> None:
    shutil.rmtree(draft, ignore_errors=True)


def publish(draft: Path, names: list[str]) -> None:
    """Move the draft's files, and then its result.json, into place."""
    folder, earlier = draft.parent, _ours(draft.parent)
    (folder / "paraview").mkdir(exist_ok=True)
    files.replace(folder / LEDGER, json.dumps(sorted({*earlier, *names})).encode())
    for name in (SUMMARY, *earlier.difference(names)):
        (folder / name).unlink(missing_ok=True)
    for name in names:
        os.replace(draft / name, folder / name)
    for place in (folder / "paraview", folder):
        files.sync_folder(place)
    os.replace(draft / SUMMARY, folder / SUMMARY)
    (folder / LEDGER).unlink()
    files.sync_folder(folder)


def _ours(folder: Path) -> set[str]:
    names: set[str] = set()
    if (folder / SUMMARY).exists():
        names = {SUMMARY, *_valid(read_summary(folder).get("files"))}
    with contextlib.suppress(FileNotFoundError, ValueError):
        names.update(_valid(json.loads((folder / LEDGER).read_bytes())))
    return names


def _valid(names: object) -> Iterable[str]:
    return [name for name in names if NAMES.fullmatch(str(name))] if isinstance(names, list) else []
