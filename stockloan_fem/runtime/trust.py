"""Whether another ordinary user could change what a path holds. Compiled code is loaded only where none could."""

import functools
import grp
import os
import pwd
import stat
from pathlib import Path


def is_safe(folder: Path, within: str = "") -> bool:
    """Whether `folder`, all folders above it and the path `within` it are safe, as far as they exist.

    Whoever can write to a folder can replace all below it, unless it is sticky, as /tmp is. That protects only
    what is already there, so it is enough above `folder` and not inside it.
    """
    inner = Path(within)
    try:
        return all(_is_closed(folder / part) for part in (inner, *inner.parents)) and _is_anchored(folder)
    except OSError:
        return False


def _is_anchored(path: Path) -> bool:
    return all(_is_closed(parent, sticky_will_do=True) for parent in path.parents)


def _is_closed(path: Path, sticky_will_do: bool = False) -> bool:
    try:
        status = path.lstat()
    except FileNotFoundError:
        return True
    # In a container without privileges, root's files appear under another number.
    if status.st_uid not in (0, os.geteuid(), os.stat("/").st_uid):
        return False
    if stat.S_ISLNK(status.st_mode):
        path.stat()  # raises if the link is loose or goes round in a circle
        target = path.parent / path.readlink()
        return _is_closed(target, sticky_will_do) and _is_anchored(target)
    if sticky_will_do and status.st_mode & stat.S_ISVTX:
        return True
    if status.st_mode & stat.S_IWGRP and (not _is_own_group(status.st_gid) or _has_access_list(path)):
        return False
    return not status.st_mode & stat.S_IWOTH


@functools.cache
def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of their own, and let it write to all their files."""
    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(number)
    except KeyError:
        return False
    return user.pw_gid == number and group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}


def _has_access_list(path: Path) -> bool:
    """With one, the group's bits stand for all the users that it names."""
    try:
        return hasattr(os, "listxattr") and "system.posix_acl_access" in os.listxattr(path)
    except OSError:  # the file system has none
        return False
