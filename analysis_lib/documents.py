"""Helpers for a user's small files: decoding their text, and refusing unknown keys."""

import codecs
import re

from pydantic import BaseModel, ConfigDict

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


class Strict(BaseModel):
    """Part of a study file or a saved model. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def decode_unmarked(raw: bytes) -> str:
    """Decode text that has no byte-order mark: as UTF-8 if it is valid, else as Windows-1252."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("utf-8", "surrogateescape")
    if not re.search("[\u00c0-\u00ff]", text):  # else it is UTF-8 with a stray byte
        text = raw.decode("ascii", "surrogateescape")
    return text.translate(STRAY_BYTES)


def marked_encoding(raw: bytes) -> str | None:
    return next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)


def decode(raw: bytes) -> str:
    """A small file's text, by its byte-order mark if it has one."""
    marked = marked_encoding(raw)
    return raw.decode(marked, errors="replace") if marked else decode_unmarked(raw)
