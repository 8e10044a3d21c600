"""Users' text files, however their editor or spreadsheet saved them."""

import codecs
import csv
import io
import math
import re
import stat
import tomllib
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

__all__ = ["CsvFile", "TextFileError", "decode_text", "read_csv", "read_text", "read_toml"]

DEFAULT_LIMIT_BYTES = 1 << 20

_MARKS = (  # UTF-32 comes first, since one of its marks starts with one of UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_ODD_SPACES = "\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"
_CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
_STRING_OR_COMMENT = re.compile(  # An unclosed string runs to its end, which keeps this linear.
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*"{0,5}'
    r"|'''(?:[^']|'(?!''))*'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*"?'
    r"|'[^'\n]*'?|#.*"
)
# A drive or a dot first, a file's suffix last, or an escape that prose does not use.
_LIKE_A_PATH = re.compile(r'^"(?:[A-Za-z]:|\.{1,2}|~)\\|\.\w{1,5}"$|^"\S*\\[bfr](?!\\n)')
# A spreadsheet's error, such as #DIV/0! or #N/A, starts a row of data and not a comment.
_CSV_COMMENT = re.compile(r"\s*#(?![A-Z][A-Z/0]+[!?]?\s*(?:[,;\t]|$))")
_SAVE_AS_UTF8 = "a character here is in a legacy code page. Save the file as UTF-8."
_BACKSLASH = (
    "a backslash between double quotes starts an escape. "
    "Write a Windows path with forward slashes, or between single quotes."
)


class TextFileError(ValueError):
    """A text file cannot be read; the message names the file, the line and the cause."""

    exit_status = 2


def _read_bytes(path: Path, limit_bytes: int) -> bytes:
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise TextFileError(f"{path} is a folder, not a file.")
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except FileNotFoundError:
        raise TextFileError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise TextFileError(f"{path} cannot be read: {error.strerror}.") from None
    except UnicodeEncodeError:
        raise TextFileError(
            f"{path} cannot be named in this locale. Start Python with PYTHONUTF8=1."
        ) from None
    if len(data) > limit_bytes:
        raise TextFileError(f"{path} is larger than the limit of {limit_bytes:,} bytes.")
    return data


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _decode(data: bytes, path: Path) -> str:
    """Return the text with plain newlines, and a surrogate for each byte that is not UTF-8."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
        raise TextFileError(f"{path} is a workbook, document or archive. Save it as plain text.")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise TextFileError(f"{path} is not a text file, or it is cut short.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise TextFileError(f"{path} is not a text file: it holds NUL bytes.")
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def _line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def _shown(line: str) -> str:
    line = _NOT_UTF8.sub("?", line.strip())
    return "".join(c if c.isprintable() else " " for c in line[:100])


def decode_text(data: bytes, path: Path) -> str:
    """Return UTF-8, UTF-16 or UTF-32 as text, with `\\n` for every kind of line end."""
    text = _decode(data, path)
    if odd := _NOT_UTF8.search(text):
        raise TextFileError(f"{path}, line {_line_at(text, odd.start())}: {_SAVE_AS_UTF8}")
    return text


def read_text(path: str | PathLike[str], limit_bytes: int = DEFAULT_LIMIT_BYTES) -> str:
    """Return a file's text, as `decode_text` reads it."""
    return decode_text(_read_bytes(Path(path), limit_bytes), Path(path))


def _toml_cause(line: str, complaint: str) -> str:
    """Say what is wrong with a line that the TOML parser refused."""
    bare = re.sub(r"""\"[^"]*"|'[^']*'|#.*""", lambda m: '""' * (m[0][0] != "#"), line)
    value = bare.partition("=")[2].strip()
    causes: list[tuple[object, str]] = [
        (re.search("overwrite|twice|Duplicate", complaint), "this key or table is given twice."),
        (_NOT_UTF8.search(line.partition("#")[0]), _SAVE_AS_UTF8),
        (re.search(f"[{_CURLY_QUOTES}]", bare), 'these quotes are curly. Type straight ones (").'),
        (re.search(r"\\|hex value|Unicode scalar", complaint) and "\\" in line, _BACKSLASH),
        (re.search("[\u2212\u2013\u2014]", bare), "this dash is not a minus sign. Type a -."),
        (
            re.fullmatch(r"[-+]?\d+(,\d+)+([eE][-+]?\d+)?", value),
            "a number takes a decimal point and no comma (0.5, 1000); a list takes [brackets].",
        ),
        (value.lower() in ("true", "false") and not value.islower(), "write true or false."),
        (re.fullmatch(r"[-+]?(\.\d+|\d+\.)([eE].+)?", value), "a point needs a digit each side."),
        (re.fullmatch(r"[-+]?[\d.]+ ?[A-Za-z%]+", value), "write the number without its unit."),
        (re.fullmatch(r"[A-Za-z/~.][^\"=]*", value), "text must be in quotes."),
        (re.match(r"\s*(;|//|%)", bare), "a comment starts with #."),
        (
            "=" not in bare and re.match(r"\s*[\w.-]+\s*:", bare),
            "write key = value, with no colon.",
        ),
    ]
    return next((cause for found, cause in causes if found), f"{complaint}.")


def _check_strings(path: Path, text: str) -> None:
    """Refuse strings that parse, but not to what their writer meant."""
    for token in _STRING_OR_COMMENT.finditer(text):
        if token[0].startswith("#"):
            continue
        if odd := _NOT_UTF8.search(text, *token.span()):
            raise TextFileError(f"{path}, line {_line_at(text, odd.start())}: {_SAVE_AS_UTF8}")
        # "C:\temp\new" is valid TOML, with a tab and a newline in it.
        has_control = re.search(r"\\[btnfr]", token[0].replace("\\\\", "/"))
        if has_control and token[0].startswith('"') and _LIKE_A_PATH.search(token[0]):
            raise TextFileError(f"{path}, line {_line_at(text, token.start())}: {_BACKSLASH}")


def _plain_spaces(text: str) -> str:
    """Turn the no-break spaces that come with pasted text into spaces, except inside strings."""
    if not re.search(f"[{_ODD_SPACES}]", text):
        return text
    return re.sub(f"({_STRING_OR_COMMENT.pattern})|[{_ODD_SPACES}]", lambda m: m[1] or " ", text)


def read_toml(path: str | PathLike[str], limit_bytes: int = DEFAULT_LIMIT_BYTES) -> dict[str, Any]:
    """Return a TOML file's tables. Its comments may be in any code page."""
    path = Path(path)
    text = _plain_spaces(_decode(_read_bytes(path, limit_bytes), path))
    try:
        document = tomllib.loads(text)
        _check_strings(path, text)
    except RecursionError:
        raise TextFileError(f"{path}: its lists or tables are nested too deeply.") from None
    except TextFileError:
        raise
    except ValueError as error:
        complaint, _, place = str(error).partition(" (at ")
        lines = text.rstrip("\n").split("\n")
        found = re.match(r"line (\d+)", place)
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1]
        raise TextFileError(
            f"{path}, line {number}: {_toml_cause(line[:1000], complaint)}\n    {_shown(line)}"
        ) from None
    return document


@dataclass(frozen=True)
class CsvFile:
    """The rows of a table that are not empty, each as its line number and its trimmed cells."""

    path: Path
    rows: tuple[tuple[int, tuple[str, ...]], ...]

    def number(self, cell: str, line: int) -> float:
        """Return a cell as a finite number; it may have a decimal comma or a typeset minus."""
        plain = re.sub("[\u2212\u2013]", "-", cell).lstrip("'").replace(",", ".")
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", plain):
            value = float(plain)
            if math.isfinite(value):
                return value
        found = f"'{_shown(cell)}'" if cell else "an empty cell"
        raise TextFileError(
            f"{self.path}, line {line}: expected a plain number, but found {found}."
        )


def _delimiter(lines: list[str]) -> str:
    """Choose what separates cells. A comma comes last, as it may be a decimal mark."""
    bare = [re.sub('"[^"]*"', "x", line) for line in lines if re.search(r"\w", line)]
    for delimiter in "\t;|,":
        # A title or a note may hold any mark, so only one that most lines have counts.
        if 2 * sum(delimiter in line.strip() for line in bare) > len(bare):
            return delimiter
    spaced = 2 * sum(" " in line.strip() for line in bare) > len(bare)
    return next((mark for mark in "\t;," if any(mark in line for line in bare)), ", "[spaced])


def _without_comments(lines: list[str], headed: bool) -> list[str]:
    kept = ["" if _CSV_COMMENT.match(line) else line for line in lines]
    first = next((index for index, line in enumerate(kept) if line.strip()), 0)
    if headed and first and re.match(r"\s*[-+]?\.?\d", kept[first]):
        kept[first - 1] = lines[first - 1].lstrip("# ")
    return kept


def read_csv(
    path: str | PathLike[str], limit_bytes: int = DEFAULT_LIMIT_BYTES, *, headed: bool = False
) -> CsvFile:
    """Read a table of numbers whose cells are separated by commas, semicolons, tabs or spaces.

    Empty rows, lines that start with `#` and Excel's `sep=` line are left out. A byte in a legacy
    code page becomes U+FFFD, which can spoil a heading but never changes a number.

    Args:
        headed: The table has headings, which may be in a comment as `numpy.savetxt` writes them.
    """
    path = Path(path)
    lines = _NOT_UTF8.sub("\ufffd", _decode(_read_bytes(path, limit_bytes), path)).split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    if declared:
        lines[0] = ""
    lines = _without_comments(lines, headed)
    delimiter = declared[1] if declared else _delimiter(lines)
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for row in reader:
            cells = [cell.strip(" \t\n" + _ODD_SPACES) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append((reader.line_num, tuple(cells)))
    except csv.Error as error:
        raise TextFileError(f"{path}, line {reader.line_num}: {error}.") from None
    return CsvFile(path, tuple(rows))
