"""Bytes to text, in whichever encoding a file was saved."""

import codecs
import re
from itertools import islice

from evtx_gym.support.errors import InputError

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ZERO_BYTE_PLACES = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp850 mac_roman cp932 gb18030 cp949 big5"
_AROUND_NON_ASCII = re.compile(rb"[A-Za-z ]{0,20}[\x80-\xff][ \x40-\xff]{0,200}")
# Western text has a few accented letters and signs among ASCII; other scripts come in runs.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81-\x90\x98-\x9f]")


def decode(data: bytes, source: str, encoding: str | None = None) -> str:
    """The text of a file, without its byte-order mark. `source` names the file in errors."""
    named = encoding
    encoding = named or detect_encoding(data)
    try:
        text = _mended_utf8(data) if encoding == "utf-8" and not named else data.decode(encoding)
    except LookupError:
        raise InputError(f"{source}: unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except ValueError as error:
        raise InputError(
            f"{source} is not {encoding} text ({error}). Save it as UTF-8, or name its `encoding`."
        ) from None
    # DOS tools end a file with Ctrl-Z, and interrupted loggers with zeros.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text and re.search("[\x01-\x08]", text):
        raise InputError(f"{source} is not text: it holds binary data. Save it as UTF-8 text.")
    return text.replace("\x00", " ")  # Fixed-width exports pad with zeros.


def detect_encoding(data: bytes) -> str:
    """The encoding that the bytes mark or imply, or else the likeliest legacy code page."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    places = (data[start:4096:4] for start in range(4))
    mostly_zero = tuple(4 * place.count(0) > len(place) for place in places)
    for pattern, encoding in _ZERO_BYTE_PLACES.items():
        if mostly_zero == pattern:
            return encoding
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.decode("utf-8", "surrogateescape")
        strays = len(text) - len(text.encode("utf-8", "ignore").decode())
        non_ascii = len(text) - len(text.encode("ascii", "ignore"))
        if 3 * strays > non_ascii:
            return _code_page(data)
    return "utf-8"


def _mended_utf8(data: bytes) -> str:
    """UTF-8 in which a few letters were pasted from Windows' Western code page."""
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        letters = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        return data.decode("utf-8", "surrogateescape").translate(letters)


def _code_page(data: bytes) -> str:
    # Only the words matter: a table's digits would drown them.
    lines = (line for line in data.splitlines() if not line.isascii())
    words = b"\n".join(_AROUND_NON_ASCII.findall(b"\n".join(islice(lines, 200))[:100_000]))
    if not _NOT_WESTERN.search(words):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=_CODE_PAGES.split()).best()
    return best.encoding if best else "latin-1"
