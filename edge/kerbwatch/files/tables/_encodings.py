"""Finds a file's text encoding, and evens out characters that only look different."""

import codecs
import re
import unicodedata
from pathlib import Path

import charset_normalizer

from kerbwatch.core.errors import KerbwatchError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Invisible marks go. Fixed spaces and full-width forms become plain, except for separators.
_PLAIN = str.maketrans(
    dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
    | dict.fromkeys("\xa0\u202f\u3000", " ")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F) if chr(code) not in ',;|"'}
)
_CODE_PAGES = "cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp874 gb18030 cp932 cp949 big5"


def decode(content: bytes, path: Path, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        content = _mend_utf8(content, notes)
        encoding = _find_encoding(content, notes)
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise KerbwatchError(f"--encoding: {encoding!r} is not a known encoding") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise KerbwatchError(
            f"{path}, line {line}: not {encoding} text; name its encoding with --encoding"
        ) from error
    text = text.rstrip("\x00\x1a")  # loggers pad their files; DOS ends them with Ctrl-Z
    if text.startswith("%PDF") or "\x00" in text.partition("\n")[0]:
        raise KerbwatchError(f"{path}: not a table; give CSV, TSV or a workbook")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise KerbwatchError(f"{path}, line {line}: a NUL byte, so the file is damaged or not text")
    return unicodedata.normalize("NFC", text if text.isascii() else text.translate(_PLAIN))


def _mend_utf8(content: bytes, notes: list[str]) -> bytes:
    """UTF-8 into which someone has pasted a few Western characters of another encoding."""
    text = content.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", text))
    if not strays or len(re.findall("[\x80-\u07ff]", text)) <= 3 * strays or "\x00" in text:
        return content
    notes.append(f"{strays} bytes are not UTF-8, and are read as Latin-1 (--encoding)")
    return re.sub("[\udc80-\udcff]", lambda stray: chr(ord(stray[0]) - 0xDC00), text).encode()


def _find_encoding(content: bytes, notes: list[str]) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(head) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        encoding = _legacy_encoding(content)
        notes.append(f"not UTF-8, so read as {encoding}, which is a guess (--encoding)")
        return encoding
    return "utf-8"


def _legacy_encoding(content: bytes) -> str:
    # Western text has its accents and unit signs one or two at a time, which is too little for
    # a statistical guess. Other scripts come in whole words.
    if not re.search(rb"[\x80-\xff]{3}", content):
        if re.search(rb"\xe6g/m|\xf8C", content):
            return "cp850"
        if re.search(rb"\xa1C", content):
            return "mac_roman"
        return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
    foreign = b"\n".join(line for line in content.splitlines() if not line.isascii())
    guess = charset_normalizer.from_bytes(
        foreign[:100_000], cp_isolation=_CODE_PAGES.split()
    ).best()
    return guess.encoding if guess else "latin-1"
