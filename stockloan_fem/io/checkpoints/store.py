"""A checkpoint's folder: one manifest, and the files of cell data that it names.

A file of data is never changed. New data goes to new files, and replacing the manifest makes them current.
"""

import contextlib
import hashlib
import json
import re
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.io.checkpoints.lock import Lock
from stockloan_fem.problem import Array
from stockloan_fem.runtime import files

if TYPE_CHECKING:
    from mpi4py import MPI

FORMAT, VERSION = "stockloan-fem checkpoint", 3
DATA_FILE = re.compile(r"state-[0-9a-f]{16}\.bin")
IDS, VALUES = np.dtype("<i8"), np.dtype("<f8")

type DataFile = dict[str, Any]  # a file's name, its shape (cells, fields, nodes of a cell) and its checksum


class Store:
    """Reads and writes the folder, under a lock. Every method is collective."""

    def __init__(self, folder: Path, comm: "MPI.Intracomm") -> None:
        self.folder, self._comm = folder, comm
        self._manifest, self._lock = folder / "checkpoint.json", Lock(folder)

    def refusal(self, why: str) -> InputError:
        return InputError(f"the checkpoint {self.folder} {why}: delete that folder to start afresh")

    def open(self, tell: Callable[[str], None] = lambda message: None) -> bool:
        """Lock the folder for this run, and return whether it holds a checkpoint."""
        try:
            files.on_first_rank(self._comm, lambda: self.folder.mkdir(parents=True, exist_ok=True))
            files.on_first_rank(self._comm, lambda: self._lock.take(tell))
            return files.on_first_rank(self._comm, self._manifest.exists)
        except OSError as error:
            raise InputError(
                f"the checkpoint {self.folder} cannot be written ({files.reason(error)}): name another place with --out"
            ) from error

    def close(self) -> None:
        """Unlock the folder, and remove it if it is empty."""
        if self._lock.held:
            with contextlib.suppress(OSError):
                self._lock.release()
                self.folder.rmdir()

    def remove(self) -> None:
        """Delete the checkpoint, unless another run has locked the folder since this run unlocked it."""
        if self._comm.rank:
            return
        with contextlib.suppress(OSError, InputError), contextlib.ExitStack() as after:
            if not self._lock.held:
                self._lock.take(lambda message: None)
                after.callback(self.close)
            self._lock.check()
            self._manifest.unlink(missing_ok=True)  # first: what is left without it is no checkpoint
            self._sweep(set())

    def read(self) -> dict[str, Any]:
        """The manifest's content, once every checksum has been found right."""
        try:
            content = files.on_first_rank(self._comm, self._read_manifest)
            mine = _data_files(content)[self._comm.rank :: self._comm.size]
            files.on_every_rank(self._comm, lambda: self._verify(mine))
        except OSError as error:
            name = Path(error.filename or self._manifest).name
            raise self.refusal(f"is damaged, as {name} cannot be read ({files.reason(error)})") from error
        return content

    def _read_manifest(self) -> dict[str, Any]:
        try:
            found = json.loads(self._manifest.read_bytes())
            if found["format"] == FORMAT and found["version"] > VERSION:
                raise self.refusal(f"has format version {found['version']}, and this program reads version {VERSION}")
            if found == _with_checksum(found["content"], found["version"]):
                return dict(found["content"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            pass
        raise self.refusal(f"is damaged, as {self._manifest.name} fails its checksum")

    def _verify(self, entries: list[DataFile]) -> None:
        for entry in entries:
            if not DATA_FILE.fullmatch(entry["file"]) or files.checksum(self.folder / entry["file"]) != entry["sha256"]:
                raise self.refusal(f"is damaged, as {entry['file']} fails its checksum")

    def put(self, ids: Array, values: Array) -> list[DataFile]:
        """Write each rank's cells to a new file. The files become part of the checkpoint once `commit` names them."""

        def write() -> list[DataFile]:
            if not len(ids):
                return []
            path = self.folder / f"state-{secrets.token_hex(8)}.bin"
            chunks = np.ascontiguousarray(ids, IDS).data, np.ascontiguousarray(values, VALUES).data
            digest = hashlib.sha256(chunks[0])
            digest.update(chunks[1])
            files.write(path, *chunks)
            return [{"file": path.name, "shape": values.shape, "sha256": digest.hexdigest()}]

        files.on_first_rank(self._comm, self._lock.check)
        return [entry for entries in files.on_every_rank(self._comm, write) for entry in entries]

    def get(self, entries: list[DataFile], ids: Array) -> Array:
        """The values of these cells, whichever ranks wrote them. NaN for a cell that is in no file."""
        values = np.full((len(ids), *entries[0]["shape"][1:]), np.nan)

        def read() -> None:
            for entry in entries:
                path, shape = self.folder / entry["file"], tuple(entry["shape"])
                stored = np.fromfile(path, IDS, shape[0])
                _, here, there = np.intersect1d(ids, stored, assume_unique=True, return_indices=True)
                if len(here):
                    values[here] = np.memmap(path, VALUES, "r", stored.nbytes, shape)[there]

        try:
            files.on_every_rank(self._comm, read)
        except OSError as error:
            raise self.refusal(f"cannot be read by every rank ({files.reason(error)})") from error
        return values

    def commit(self, content: dict[str, Any]) -> None:
        """Make this the checkpoint, and delete the data that it no longer needs."""

        def replace() -> None:
            self._lock.check()
            files.replace(self._manifest, json.dumps(_with_checksum(content)).encode())

        files.on_first_rank(self._comm, replace)
        self.sweep(content)

    def sweep(self, content: dict[str, Any]) -> None:
        """Delete what a failed, killed or outdated write has left: all data that `content` does not name."""
        files.on_first_rank(self._comm, lambda: self._sweep({entry["file"] for entry in _data_files(content)}))

    def _sweep(self, keep: set[str]) -> None:
        with contextlib.suppress(OSError):
            self._lock.check()
            for path in list(self.folder.iterdir()):
                if (DATA_FILE.fullmatch(path.name) and path.name not in keep) or path == files.draft_of(self._manifest):
                    path.unlink()


def _data_files(content: dict[str, Any]) -> list[DataFile]:
    return [entry for solve in content.get("solves", {}).values() for entry in solve["parts"]]


def _with_checksum(content: dict[str, Any], version: int = VERSION) -> dict[str, Any]:
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    return {"format": FORMAT, "version": version, "sha256": digest, "content": content}
