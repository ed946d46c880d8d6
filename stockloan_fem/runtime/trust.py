"""Whether another ordinary user could change what a path holds. Compiled code is loaded only where none could."""

import functools
import grp
import os
import pwd
import stat
from pathlib import Path


def is_safe(folder: Path, within: str = "") -> bool:
    """Whether `folder`, all folders above it and the path `within` it are safe, as far as they exist.

    Whoever can write to a folder can replace all below it, unless it is sticky, as /tmp is. The sticky bit protects
    only existing entries, so it is enough above `folder` and not inside it.
    """
    inner = Path(within)
    try:
        return all(_is_protected(folder / part) for part in (inner, *inner.parents)) and _parents_are_protected(folder)
    except OSError:
        return False


def _parents_are_protected(path: Path) -> bool:
    return all(_is_protected(parent, allow_sticky=True) for parent in path.parents)


def _is_protected(path: Path, allow_sticky: bool = False) -> bool:
    try:
        status = path.lstat()
    except FileNotFoundError:
        return True
    # In a container without privileges, root's files appear under another number.
    if status.st_uid not in (0, os.geteuid(), os.stat("/").st_uid):
        return False
    if stat.S_ISLNK(status.st_mode):
        path.stat()  # raises if the link is dangling or circular
        target = path.parent / path.readlink()
        return _is_protected(target, allow_sticky) and _parents_are_protected(target)
    if allow_sticky and status.st_mode & stat.S_ISVTX:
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
    """With an access control list, the group's permission bits cover all the users on the list."""
    try:
        return hasattr(os, "listxattr") and "system.posix_acl_access" in os.listxattr(path)
    except OSError:  # the file system has none
        return False
