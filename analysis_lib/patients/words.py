"""What a study calls its centers, patients and events."""

from pydantic import model_validator

from analysis_lib.documents import Strict


class Words(Strict):
    center: str = "center"
    centers: str = ""
    patient: str = "patient"
    patients: str = ""
    event: str = "event"
    events: str = ""

    @model_validator(mode="before")
    @classmethod
    def _plurals(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        singular = {word: str(given.get(word, word)) for word in ("center", "patient", "event")}
        return {f"{word}s": plural(text) for word, text in singular.items()} | given


def capitalized(text: str) -> str:
    """With a capital first letter. `str.capitalize` would turn ICU into Icu."""
    return text[:1].upper() + text[1:]


def plural(word: str) -> str:
    if word.endswith("y") and word[-2:-1] not in "aeiou":
        return word[:-1] + "ies"
    return word + ("es" if word.endswith(("s", "x", "ch", "sh")) else "s")
