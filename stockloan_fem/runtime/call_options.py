"""The `petsc_options` of one call. PETSc's database is global, so they are added to it and removed afterwards."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.runtime.backend import PETSc

type Options = Mapping[str, str]

NONE: Options = {}
_in_force: Options = NONE
_overridden: dict[str, str] = {}  # what the command line or the script had set under the same names


def checked(given: Any) -> Options:
    """Check the user's `petsc_options`, and return them as PETSc's strings. None is a flag without a value."""
    if given is None:
        return NONE
    if not isinstance(given, Mapping):
        raise InputError(f'petsc_options = {checks.show(given)} is not a dict: give one such as {{"ksp_type": "cg"}}')
    options = {}
    for name, value in given.items():
        if not isinstance(name, str) or not name.removeprefix("-")[:1].isalpha() or len(name.split()) > 1:
            raise InputError(f'petsc_options has the key {checks.show(name)}: give a name such as "ksp_type"')
        if not isinstance(value, str | None) and not hasattr(type(value), "is_integer"):
            raise InputError(f"petsc_options has {name} = {checks.show(value)}: give a word, a number or None")
        options[name.removeprefix("-").lower()] = "" if value is None else str(value)
    return options


def in_force() -> Options:
    return _in_force


@contextlib.contextmanager
def applied(options: Options) -> Iterator[None]:
    """Apply `options` instead of an enclosing call's, so that a solve within a callback does not inherit any."""
    outer = _in_force
    try:
        _switch_to(options)
        yield
    finally:
        _switch_to(outer)


def _switch_to(options: Options) -> None:
    global _in_force, _overridden
    if options is _in_force:
        return
    database = PETSc.Options()
    for name in _in_force:
        database.delValue(name)
    for name, value in _overridden.items():
        database.setValue(name, value or None)
    _in_force = options
    _overridden = {name: database.getString(name, "") for name in options if database.hasName(name)}
    for name, value in options.items():
        database.setValue(name, value or None)
