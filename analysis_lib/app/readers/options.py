"""The `read` block of a study file: settings for what a file does not say of itself."""

import codecs
from typing import Literal

from pydantic import Field, field_validator

from analysis_lib.documents import Strict


class ReadOptions(Strict):
    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = Field(default=None, ge=1, le=200)
    sheet: str | None = None
    layout: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    date_origin: Literal["sas", "stata", "excel", "r"] | None = None
    exact_case: bool = False

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and "".encode(name).decode(name) + codecs.lookup(name).name
        except (LookupError, UnicodeError):
            raise ValueError(f"{name!r} is not an encoding. Try utf-8 or cp1252") from None

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, text: str | None) -> str | None:
        text = "\t" if text in ("tab", "\\t") else text
        if text is not None and (len(text) != 1 or not text.isascii() or text in '"\r\n\0'):
            raise ValueError("a delimiter is one character, or the word tab")
        return text
