"""From a file's bytes to its text."""

import codecs
import re
from pathlib import Path

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def is_wide(raw: bytes) -> bool:
    """Whether these bytes are text in UTF-16 or UTF-32."""
    return raw.startswith(tuple(mark for mark, _ in _MARKS)) or b"\0" in raw[:2]


def read_text(path: Path) -> str:
    """Decode by the byte-order mark, or by where the zero bytes fall, or else as UTF-8."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and is_wide(raw):
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:  # digits are the same in every code page, so a guess does no harm
        text = raw.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    return text.rstrip("\x1a\0")


_LOOKALIKES = {0x2212: "-", **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}}


def tidied(text: str) -> str:
    """With newlines for line ends, and ASCII for the minus sign and for full-width digits."""
    for old, new in ("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\f", ""):
        text = text.replace(old, new) if old in text else text
    unusual = not text.isascii() and re.search("[\u2212\uff01-\uff5e]", text)
    return text.translate(_LOOKALIKES) if unusual else text
