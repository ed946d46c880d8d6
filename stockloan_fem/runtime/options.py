"""Separate PETSc's options from the rest of a command line, without starting PETSc."""

import re
from collections.abc import Sequence

_OPTION = re.compile(r"-(info|[a-z][a-z0-9]*_\w+)$")
_NOT_A_VALUE = re.compile(r"--|-[a-z]|.*\.(toml|csv)$", re.IGNORECASE)


def split_petsc_options(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the program's own arguments and PETSc's, such as `-ksp_type gmres` or `-log_view`."""
    own: list[str] = []
    petsc: list[str] = []
    value_may_follow = False
    for word in arguments:
        is_option = bool(_OPTION.match(word))
        is_value = value_may_follow and (word.startswith(":") or not _NOT_A_VALUE.match(word))
        (petsc if is_option or is_value else own).append(word)
        value_may_follow = is_option
    return own, petsc
