"""One run at a time in a folder, also where a file lock holds on one machine only, as under Lustre's localflock.

So the holder also signs a file, and touches it while it lives. A run that finds a signature for which the file lock
cannot speak watches it: if it is not touched, its run has died.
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

BEAT = 2.0  # seconds between touches
PATIENCE = 30.0  # a signature that is not touched for so long is taken over
SKEW = 600.0  # the most by which the machines' clocks are taken to differ


class Busy(Exception):
    """Another run holds the folder."""


class Lock:
    def __init__(self, folder: Path) -> None:
        self._locked, self._signed = folder / "checkpoint.lock", folder / "checkpoint.owner"
        self._file: IO[str] | None = None
        self._signature, self._released = b"", threading.Event()

    @property
    def held(self) -> bool:
        return self._file is not None

    @property
    def lost(self) -> bool:
        """Whether another run took this one for dead, as it may during one very long step."""
        return self.held and (self._look() or (b"",))[0] != self._signature

    def take(self, tell: Callable[[str], None]) -> None:
        with contextlib.ExitStack() as undo:
            file, machine = undo.enter_context(self._locked.open("a")), _machine()
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                covered = machine
            except BlockingIOError:
                raise Busy from None
            except OSError:  # a file system without locks
                covered = None
            try:
                self._signed.touch(exist_ok=False)
            except FileExistsError:
                self._outwait(covered, tell)
            with contextlib.suppress(OSError):  # on a full disk the solve can still go on
                self._signed.write_bytes(b"%s\n%s\n" % (machine, secrets.token_hex(8).encode()))
            self._signature = self._signed.read_bytes()
            undo.pop_all()
        self._file, self._released = file, threading.Event()
        threading.Thread(target=self._beat, args=[self._released], daemon=True).start()

    def release(self) -> None:
        if self._file is None:
            return
        self._released.set()
        if not self.lost:
            with contextlib.suppress(OSError):
                self._signed.unlink(missing_ok=True)
                self._locked.unlink()
        self._file.close()
        self._file = None

    def _outwait(self, covered: bytes | None, tell: Callable[[str], None]) -> None:
        """Return once the signer is known to be gone. The file lock has ruled out a run on the `covered` machine."""
        first = self._look()
        if first is None or first[0].partition(b"\n")[0] == covered or time.time() - first[1] > SKEW:
            return
        tell(f"{self._signed.parent} is signed by another run: waiting up to {PATIENCE:g} s to see if it lives")
        end = time.monotonic() + PATIENCE
        while time.monotonic() < end:
            time.sleep(BEAT / 4)
            if (found := self._look()) is None:
                return
            if found != first:
                raise Busy

    def _look(self) -> tuple[bytes, float] | None:
        """The signature and its time. Opening the file makes a network's client ask its server."""
        try:
            with self._signed.open("rb") as file:
                return file.read(), os.fstat(file.fileno()).st_mtime
        except FileNotFoundError:
            return None

    def _beat(self, released: threading.Event) -> None:
        while not released.wait(BEAT):
            with contextlib.suppress(OSError):
                if not self.lost:
                    os.utime(self._signed)


def _machine() -> bytes:
    """Containers on different machines may share a name, but not a running kernel."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()
    except OSError:
        return socket.gethostname().encode()
