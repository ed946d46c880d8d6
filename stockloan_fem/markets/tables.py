"""A key whose value is a table of further keys, one of which names what they describe."""

from collections.abc import Iterable, Mapping
from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError


class Table(dict[str, Any]):
    """Checked keys. It has a hash, as the frozen market that holds it must."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def chosen(selector: str, table: Any, known: Iterable[str]) -> tuple[str, dict[str, Any]]:
    """The word under `selector`, and the other keys."""
    if not isinstance(table, Mapping):
        raise InputError(f'{checks.show(table)} is not a table: write {{{selector} = "{next(iter(known))}", ...}}')
    keys = {checks.normal_key(str(given)): entry for given, entry in table.items()}
    if selector not in keys:
        raise InputError(f"{selector} is missing: give one of {', '.join(known)}")
    return checks.choice(selector, keys.pop(selector), known), keys
