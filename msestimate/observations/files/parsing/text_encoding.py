"""Detecting the character encoding of a file, and decoding it."""

import codecs
import re

from msestimate.core.errors import DataError
from msestimate.observations.files.reading_options import option

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [*(f"cp{n}" for n in range(1250, 1258)), "cp874", "cp932", "gb18030", "cp949", "cp950"]
# Western text has no long runs of accented letters, and no symbols inside its words.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{4}|\w[¡-¬®-³µ¶\xb8¹»-¿][^\W\d]|[^\W\d]{2}[¹³¿]|\ufffd")
_SAMPLE = 2**22
GUESSED = "The file is not UTF-8"


def decode(raw: bytes, path: str, encoding: str | None) -> tuple[str, list[str]]:
    """The text, with a note if its encoding was guessed. A byte-order mark overrides `encoding`."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    known = marked or encoding or _utf16_without_mark(raw)
    notes: list[str] = []
    try:
        text = raw.decode(known or "utf-8")
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if known:
            raise DataError(
                f"Row {line} of {path} is not valid {known}. Save the file as UTF-8, or name another "
                f"encoding, as in {option('encoding', 'cp1252')}."
            ) from None
        text, notes = _from_code_page(raw, path, line)
    if "\0" in text:
        raise DataError(
            f"{path} is not a CSV file, nor in another format that can be read. Save it as CSV, Excel or "
            "Parquet, or read it into a DataFrame and pass that."
        )
    # Files joined end to end keep their marks, and old programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a"), notes


def _utf16_without_mark(raw: bytes) -> str | None:
    """UTF-16 without a mark has a zero in every other byte of its digits and separators."""
    even, odd = raw[:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) < max(min(len(raw), 4096) / 6, 4) or 10 * min(even, odd) > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _from_code_page(raw: bytes, path: str, line: int) -> tuple[str, list[str]]:
    if b"\0" in raw:
        return "\0", []
    sample = raw if len(raw) <= _SAMPLE else b"\n".join(r for r in raw.splitlines() if not r.isascii())
    words = [word for word in dict.fromkeys(re.split(rb"[\s,;\"]+", sample)) if not word.isascii()]
    if _partly_utf8(words):
        raise DataError(
            f"Row {line} of {path} is not UTF-8, though other text in the file is. Save it as UTF-8."
        )
    page, non_ascii = "cp1252", b" ".join(words[:2000])
    if _NOT_WESTERN.search(non_ascii.decode(page, errors="replace")):
        from charset_normalizer import from_bytes

        fitting = [match.encoding for match in from_bytes(non_ascii, cp_isolation=_CODE_PAGES)]
        # A few words are too little for its statistics, and small letters of one alphabet pass for Korean.
        high = [byte for byte in non_ascii if byte > 127]
        mostly_small = 4 * sum(byte >= 0xE0 for byte in high) > 3 * len(high)
        if mostly_small and re.search(rb"[\xe0-\xff]{4}", non_ascii):
            fitting = [
                *(name for name in fitting if name in ("cp1251", "cp1253", "cp1255", "cp1256")),
                "cp1251",
            ]
        page = next((name for name in fitting if _decodes(raw, name)), page)
    name = f"Windows-{page[2:]}" if page.startswith("cp") else page.upper()
    note = f"{GUESSED}, and was read as {name}. If names look wrong, pass another, as in "
    # Latin-1 decodes the five bytes that Windows-1252 lacks, so that no two names become one.
    text = raw.decode(page if _decodes(raw, page) else "latin-1")
    return text, [f"{note}{option('encoding', 'cp1254' if page == 'cp1250' else 'cp1250')}."]


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True


def _partly_utf8(words: list[bytes]) -> bool:
    """A short word in another encoding may be valid UTF-8 by accident, but hardly as Latin text."""
    valid = [word.decode() for word in words if _decodes(word, "utf-8")]
    latin = any(re.fullmatch(r"[\0-\u017f\u2010-\u20ac]{3,}", word) for word in valid)
    return latin or 2 * len(valid) >= len(words) > 0
