"""The finished rows of a book, kept beside its output so that runs can share the work and resume it.

Each run appends to a file of its own, so no locks are needed, which cluster file systems often lack.
"""

import contextlib
import filecmp
import json
import os
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stockloan_fem.errors import InputError, SolveError

FORMAT = 1
SYNC_SECONDS = 5.0  # a killed process loses nothing; a power cut loses the rows of this many seconds
OPEN_FILES = 200  # well below the usual limit of 1024, which the files of a large Slurm array could exceed


def folder_of(out: Path) -> Path:
    return out.with_name(f"{out.name}.journal")


def digests_in(out: Path) -> set[str]:
    """The digests of the books in the output's journal. Damaged files are skipped here, and `Journal` reports them."""
    found = set()
    with contextlib.suppress(OSError):
        for path in folder_of(out).glob("*.rows"):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError), path.open("rb") as file:
                found.add(json.loads(file.readline())["book"])
    return found


class Journal:
    """The journal of the book with this `digest` and `size` rows. Memory holds only each result's file and offset."""

    def __init__(self, out: Path, digest: str, size: int, overwrite: bool) -> None:
        self.folder = folder_of(out)
        self._out, self._overwrite, self._header = out, overwrite, {"format": FORMAT, "book": digest}
        self._places = np.full((size, 2), -1)  # each row's file and offset
        self._paths: list[Path] = []
        self._readers: dict[int, BinaryIO] = {}
        self._file: BinaryIO | None = None
        self._name, self._synced = uuid.uuid4().hex, time.monotonic()
        exists = out.exists() and not overwrite  # before the scan, since another task may finish at any moment
        try:
            self.scan(discard=overwrite)
            if exists and not self.done.all():
                raise self._exists_error()
            self.folder.mkdir(exist_ok=True)
            self._file = self._own_path(".rows").open("xb", buffering=0)
            self._append(json.dumps(self._header).encode())
        except OSError as error:
            self.close()
            raise InputError(f"--out {out} cannot be written ({error.strerror}): check the path") from error

    def _own_path(self, suffix: str) -> Path:
        return self.folder / f"{self._name}{suffix}"

    def _exists_error(self) -> InputError:
        return InputError(f"--out {self._out} exists: pass --overwrite to replace it, or give another name")

    @property
    def done(self) -> Any:
        """For each row, whether the last scan found it."""
        return self._places[:, 0] >= 0

    def scan(self, discard: bool = False) -> None:
        """Find what every run has finished. Another book's files are discarded or refused."""
        self._close_readers()
        self._places[:], self._paths = -1, sorted(self.folder.glob("*.rows"))
        for number, path in enumerate(self._paths):
            with contextlib.suppress(FileNotFoundError), path.open("rb") as file:  # another task may discard it
                first = file.readline()
                if not first.endswith(b"\n"):  # its run is just starting, or was killed then
                    continue
                if (reason := self._mismatch(first)) and discard:
                    path.unlink()
                elif reason:
                    raise InputError(f"{self.folder} {reason}: pass --overwrite to start again, or give another --out")
                else:
                    for index, offset in _entries(file):
                        self._places[index] = number, offset

    def _mismatch(self, first: bytes) -> str | None:
        """Why a file with this first line does not belong to the book, or None if it does."""
        try:
            header = json.loads(first)
            if header["format"] != FORMAT:
                return f"has format version {header['format']}, and this program reads version {FORMAT}"
        except (ValueError, KeyError, TypeError):
            return "is damaged"
        changed = "holds prices of a different book (its text, a mesh or an option has changed)"
        return None if header.get("book") == self._header["book"] else changed

    def add(self, index: int, result: dict[str, Any]) -> None:
        text = json.dumps([index, result]).encode()
        with self._saving():
            self._append(b"%08x %s" % (zlib.crc32(text), text))
            if time.monotonic() - self._synced > SYNC_SECONDS:
                self.sync()

    def _append(self, line: bytes) -> None:
        assert self._file
        line += b"\n"
        while line:
            line = line[self._file.write(line) :]

    def sync(self) -> None:
        """Flush to disk. Of two tasks that each sync and then scan, at least one sees the other's last row."""
        assert self._file
        with self._saving():
            os.fsync(self._file.fileno())
        self._synced = time.monotonic()

    def result(self, index: int) -> dict[str, Any]:
        number, offset = self._places[index].tolist()
        if number not in self._readers:
            if len(self._readers) == OPEN_FILES:
                self._readers.popitem()[1].close()
            self._readers[number] = self._paths[number].open("rb")
        self._readers[number].seek(offset)
        return dict(json.loads(self._readers[number].readline().partition(b" ")[2])[1])

    def publish(self, write: Callable[[Path], None]) -> None:
        """Write the output atomically. Tasks that do so at the same time write the same bytes, and all succeed."""
        draft = self._own_path(".draft")
        try:
            with self._saving():
                write(draft)
                with draft.open("r+b") as file:
                    os.fsync(file.fileno())
                if not self._overwrite:
                    with contextlib.suppress(OSError):  # a link never replaces a file, but some file systems lack links
                        os.link(draft, self._out)
                if self._overwrite or not self._out.exists():
                    draft.replace(self._out)
                elif not filecmp.cmp(draft, self._out, shallow=False):
                    raise self._exists_error()
        finally:
            draft.unlink(missing_ok=True)

    def remove(self) -> None:
        """Delete the journal's files, and its folder unless the user has put other files there."""
        self.close()
        with contextlib.suppress(OSError):
            for path in [*self.folder.glob("*.draft"), *self._paths]:
                path.unlink()
            self.folder.rmdir()

    def close(self) -> None:
        self._close_readers()
        if self._file:
            self._file.close()

    def _close_readers(self) -> None:
        while self._readers:
            self._readers.popitem()[1].close()

    @contextlib.contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SolveError(
                f"--out {self._out} cannot be written ({error.strerror}): correct that, and run again to resume"
            ) from error


def _entries(file: BinaryIO) -> Iterator[tuple[int, int]]:
    """The row index and the file offset of each line whose checksum is right."""
    offset = file.tell()
    for line in file:
        check, _, text = line.removesuffix(b"\n").partition(b" ")
        if text and check == b"%08x" % zlib.crc32(text):
            yield json.loads(text)[0], offset
        offset += len(line)
