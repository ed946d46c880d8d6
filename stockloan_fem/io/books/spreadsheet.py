"""CSV files as spreadsheets save them, read one row at a time and written back in the same dialect."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from stockloan_fem.errors import InputError
from stockloan_fem.io.cases.numerals import is_number
from stockloan_fem.io.cases.text import encoding_of, read_bytes

MAX_BYTES = 256 * 2**20
MAX_ROWS = 2**20
HEADER_WITHIN = 100  # rows
MIN_KNOWN_NAMES = 3  # in a row, for it to be the header rather than a title
SEPARATORS = ",;\t|"
_NOT_CSV = {
    b"PK\x03\x04": "is a workbook (.xlsx or .ods) or a zip file: save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook (.xls): save the sheet as CSV",
    b"\x1f\x8b": "is compressed: unpack it with gunzip",
}


class Sheet:
    """A CSV file. Its bytes are kept, so that every pass sees the same rows even if the file is edited meanwhile.

    Each of the `tests` says whether a cell is a known column name. They are tried in turn until one finds a header.
    The caller adds the file's name to an error's message.
    """

    def __init__(self, path: Path, tests: Sequence[Callable[[str], bool]], encoding: str | None = None) -> None:
        self.data = read_bytes(path, MAX_BYTES, "split it")
        for signature, message in _NOT_CSV.items():
            if self.data.startswith(signature):
                raise InputError(message)
        self.encoding = _encoding(self.data, encoding)
        # Bytes that the guessed code page lacks pass through to the output unchanged.
        self._errors = "strict" if self.encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
        first = next(self._lines(), "")
        self._newline = first[len(first.rstrip("\r\n")) :] or "\n"
        declared = re.fullmatch(r'"?sep=([^\w"\r\n])"?[,;\t ]*', first.rstrip("\r\n"), re.IGNORECASE)
        self._has_sep_line = bool(declared)
        separators = declared[1] if declared else SEPARATORS
        found = next(filter(None, (self._header_candidates(separators, known) for known in tests)), None)
        if not found:
            raise InputError(
                f"has no header among its first {HEADER_WITHIN} rows: name the columns with case keys such as type, "
                "model and maturity, between commas, semicolons or tabs, as `stockloan-fem example book` shows"
            )
        self.header_row, _, self.separator, self._padded = min(found)
        self.header = next(cells for number, cells in self.rows() if number == self.header_row)

    def _lines(self) -> Iterator[str]:
        try:
            for line in io.TextIOWrapper(io.BytesIO(self.data), self.encoding, self._errors, newline=""):
                if "\0" in line:
                    raise InputError("is not a text file: save it as CSV")
                yield line.lstrip("\ufeff").removesuffix("\x1a")
        except UnicodeError as error:
            raise InputError(f"is not valid {self.encoding}: save it again as UTF-8, or pass --encoding") from error

    def _body(self) -> Iterator[str]:
        """The lines after any `sep=` line, which a spreadsheet neither shows nor counts as a row."""
        return itertools.islice(self._lines(), self._has_sep_line, None)

    def _header_candidates(self, separators: str, known: Callable[[str], bool]) -> list[tuple[int, int, str, bool]]:
        """For each dialect: (row number, -count of known names, separator, whether a space follows the separator)."""
        found = []
        for separator, padded in itertools.product(separators, (False, True)):
            rows = csv.reader(self._body(), delimiter=separator, skipinitialspace=padded)
            try:
                for number, cells in enumerate(itertools.islice(rows, HEADER_WITHIN), 1):
                    if (count := sum(map(known, cells))) >= MIN_KNOWN_NAMES:
                        spaced = all(cell.startswith(" ") for cell in cells[1:] if cell)
                        found.append((number, -count, separator, padded or spaced))
                        break
            except csv.Error:
                continue
        return found

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Every row, with its number as a spreadsheet shows it."""
        number = 0
        # Strict, because an unclosed quote would otherwise swallow the rows that follow it.
        reader = csv.reader(self._body(), delimiter=self.separator, skipinitialspace=self._padded, strict=True)
        try:
            for number, cells in enumerate(reader, 1):
                if number > MAX_ROWS:
                    raise InputError(f"has more than {MAX_ROWS:,} rows: split it")
                yield number, cells
        except csv.Error as error:
            if "field limit" in str(error):
                reason = f"a cell is over the limit of {csv.field_size_limit():,} characters: shorten it"
                raise InputError(f"row {number + 1}: {reason}, or close its quote") from error
            raise InputError(
                f"row {number + 1}: a cell opens with a quote and does not end with one: "
                'close it, and write a quote within it as ""'
            ) from error

    def write(self, path: Path, rows: Iterable[list[str]]) -> None:
        with path.open("w", encoding=self.encoding, errors=self._errors, newline="") as file:
            if self._has_sep_line:
                file.write(f"sep={self.separator}{self._newline}")
            for cells in rows:
                # The writer quotes only cells that hold a character of its line terminator, so it gets both CR and LF.
                line = io.StringIO()
                csv.writer(line, delimiter=self.separator, lineterminator="\r\n").writerow(cells)
                file.write(line.getvalue()[:-2] + self._newline)

    def writable(self, text: str) -> str:
        """The text, with ? for each character that the file's encoding lacks."""
        return text.encode(self.encoding, "replace").decode(self.encoding)


def escape_formula(cell: str, numeric: bool = False) -> str:
    """Keep a spreadsheet from running a cell as a formula. Outside a `numeric` column +4412 is a telephone number."""
    start = cell.lstrip()[:1]
    if cell.startswith(("\t", "\r")) or (start and start in "=+-@＝＋－＠"):
        signed = cell.lstrip(" ").startswith(("-", "+") if numeric else "-")
        return cell if signed and is_number(cell) else f"'{cell}"
    return cell


def _encoding(data: bytes, given: str | None) -> str:
    found = encoding_of(data)
    if given is None or found in ("utf-8-sig", "utf-16", "utf-32"):  # a byte-order mark leaves no doubt
        return found
    try:
        "a".encode(given)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"--encoding {given} is not known: give one such as utf-8, cp1252 or shift_jis") from error
    return codecs.lookup(given).name
