"""The encoding of a text file: the one that it marks, or else the likely ones."""

import codecs
from collections.abc import Iterator

import charset_normalizer

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp850", "mac_roman")
BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80")  # zip, old Excel, gzip, pickle


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes show it. In every other encoding, digits and separators are ASCII."""
    for mark, name in BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    start = head[:2000]
    odd, even = start[1::2].count(0), start[::2].count(0)
    if abs(odd - even) > len(start) / 8 and not start.startswith(BINARY_STARTS):
        return "utf-16-le" if odd > even else "utf-16-be"
    controls = sum(0 < byte < 9 or 13 < byte < 26 for byte in start)
    if start.startswith(BINARY_STARTS) or controls > 2 + len(start) / 100:
        raise ValueError("not a text file: save it as CSV, Excel, MATLAB, Parquet or NPZ")
    return None


def narrow_encodings(head: bytes) -> Iterator[str]:
    """Likely encodings, best first. A code page only affects names, so the wanted names decide among them."""
    try:
        head.decode()
    except UnicodeDecodeError:
        yield CODE_PAGES[0]
        yield from (match.encoding for match in charset_normalizer.from_bytes(head) if "utf" not in match.encoding)
        yield from CODE_PAGES[1:]
    yield "utf-8"
