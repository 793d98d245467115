"""Reading and writing users' text files."""

import codecs
import os
import tempfile
from pathlib import Path

from edlmpc_ros.errors import ConfigError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int) -> str:
    """Return a file of at most `limit` bytes as `decode` does."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
        if len(data) > limit:
            raise ConfigError(f"is larger than the limit of {limit // 2**20} MiB")
        return decode(data)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def decode(data: bytes) -> str:
    """Return a file's contents as text with plain line ends.

    A byte-order mark decides the encoding. Without one it is UTF-16 if every second byte is zero,
    else UTF-8, else Windows' Western code page. The last is a guess, but one that touches only
    accented letters in comments and names, never a number.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise ConfigError(f"is not valid {encoding.upper()} text") from None
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise ConfigError("is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def write_text(path: Path, text: str) -> None:
    """Replace a file in one step, so that a crash leaves the old text or the new."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".edlmpc") as folder:
            draft = Path(folder, "draft")
            with draft.open("w", encoding="utf-8") as file:
                file.write(legible(text))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise ConfigError(f"{path}: cannot write: {error.strerror}") from None


def legible(text: str) -> str:
    """Spell out the bytes of a file's name that are not UTF-8, which no encoder or font takes."""
    return text.encode("utf-8", "backslashreplace").decode()


def as_text(name: str) -> str:
    """Return a CSV cell that no spreadsheet takes for a formula."""
    return "'" * name.lstrip().startswith(("=", "+", "-", "@")) + name
