"""Tidy the text of a file's cells."""

import codecs
import unicodedata


def fold(text: str) -> str:
    """Lower-case a name or a level and drop its stray spaces, for loose matching."""
    folded = tidy(text).casefold()
    return " ".join(folded.split()) if " " in text else folded


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").strip().strip("\0\ufeff").strip()


def wide_encoding(head: bytes) -> str | None:
    """Return the UTF-16 variant that a byte order mark or zero bytes show, or None."""
    start = head[:200]
    if head.startswith(codecs.BOM_UTF16_LE) or start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    if head.startswith(codecs.BOM_UTF16_BE) or start[::2].count(0) > len(start) / 4:
        return "utf-16-be"
    return None
