"""One run at a time in a folder, also where a file lock holds on one machine only, as under Lustre's localflock.

So the holder also writes its signature to an owner file, and touches that file as a heartbeat. A run that finds the
signature of another machine, which the file lock does not cover, watches the file: without a heartbeat, the owner died.
"""

import contextlib
import fcntl
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO

from stockloan_fem.errors import InputError

BEAT = 2.0  # seconds between heartbeats
PATIENCE = 30.0  # seconds without a heartbeat, after which the folder is taken over
SKEW = 600.0  # the most seconds by which the machines' clocks are taken to differ


class Lock:
    def __init__(self, folder: Path) -> None:
        self._lock_file, self._owner_file = folder / "checkpoint.lock", folder / "checkpoint.owner"
        self._busy = f"another run is using the checkpoint {folder}: wait for it, or end it"
        self._file: IO[str] | None = None
        self._signature, self._released = b"", threading.Event()

    @property
    def held(self) -> bool:
        return self._file is not None

    def check(self) -> None:
        """Raise if another run took this one for dead, as it may during one very long step."""
        if self.held and (self._read_owner() or (b"",))[0] != self._signature:
            raise OSError("another run has taken the folder over")

    def take(self, tell: Callable[[str], None]) -> None:
        with contextlib.ExitStack() as undo:
            file, machine = undo.enter_context(self._lock_file.open("a")), _machine()
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                covered = machine
            except BlockingIOError:
                raise InputError(self._busy) from None
            except OSError:  # a file system without locks
                covered = None
            try:
                self._owner_file.touch(exist_ok=False)
            except FileExistsError:
                self._wait_for_owner(covered, tell)
            with contextlib.suppress(OSError):  # on a full disk the solve can still go on
                self._owner_file.write_bytes(b"%s\n%s\n" % (machine, secrets.token_hex(8).encode()))
            self._signature = self._owner_file.read_bytes()
            undo.pop_all()
        self._file, self._released = file, threading.Event()
        threading.Thread(target=self._heartbeat, args=[self._released], daemon=True).start()

    def release(self) -> None:
        if self._file is None:
            return
        self._released.set()
        with contextlib.suppress(OSError):
            self.check()
            self._owner_file.unlink(missing_ok=True)
            self._lock_file.unlink()
        self._file.close()
        self._file = None

    def _wait_for_owner(self, covered: bytes | None, tell: Callable[[str], None]) -> None:
        """Raise unless the owner turns out to be gone. The file lock rules out a run on the `covered` machine."""
        first = self._read_owner()
        if first is None or first[0].partition(b"\n")[0] == covered or time.time() - first[1] > SKEW:
            return
        tell(f"{self._owner_file.parent} is locked by another run: waiting up to {PATIENCE:g} s to see if it is alive")
        end = time.monotonic() + PATIENCE
        while time.monotonic() < end:
            time.sleep(BEAT / 4)
            if (found := self._read_owner()) is None:
                return
            if found != first:
                raise InputError(self._busy)

    def _read_owner(self) -> tuple[bytes, float] | None:
        """The signature and the last heartbeat. Opening the file makes a network file system refresh its cache."""
        try:
            with self._owner_file.open("rb") as file:
                return file.read(), os.fstat(file.fileno()).st_mtime
        except FileNotFoundError:
            return None

    def _heartbeat(self, released: threading.Event) -> None:
        while not released.wait(BEAT):
            with contextlib.suppress(OSError):
                self.check()
                os.utime(self._owner_file)


def _machine() -> bytes:
    """An identifier of this machine. Containers on different machines may share a host name, but not a boot id."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()
    except OSError:
        return socket.gethostname().encode()
