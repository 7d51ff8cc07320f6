"""The errors and warnings that users see, and the helpers that word them."""

import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Integral, Real


class InputError(ValueError):
    """The error raised when the data, the study file or an argument cannot be used as given.

    It is a ValueError. Its message has a line for each problem that was found.
    """


class ModelError(InputError):
    """A model cannot be fitted to these data, because of its `terms`."""

    def __init__(self, message: str, terms: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.terms = tuple(terms)


class ConvergenceError(ModelError):
    """The InputError raised when a model has no finite estimate, as under separation.

    Parameters
    ----------
    message : str
        What went wrong.
    terms : sequence of str, optional
        The names of the model's terms that are at fault. They are kept as the attribute `terms`.
    """


class DataWarning(UserWarning):
    """The warning that carries a caution: the data can be analysed, but something needs a look."""


class Problems:
    """Gathers input errors, so that users can mend them all in one go."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def gather(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.messages.extend(m for m in str(error).split("\n") if m not in self.messages)

    def raise_any(self) -> None:
        if self.messages:
            raise InputError("\n".join(self.messages))


@contextmanager
def quietly() -> Iterator[None]:
    """Silence DataWarnings, for callers that show a study's cautions themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items as one text, followed by how many more there are."""
    texts = [str(item) for item in items]
    shown = ", ".join(text if len(text) <= 60 else text[:57] + "..." for text in texts[:most])
    return shown + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def quoted(items: Iterable[object], most: int = 5) -> str:
    return listing((repr(str(item)) for item in items), most)


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists a few."""
    by_folded = {str(candidate).casefold(): candidate for candidate in known}
    near = get_close_matches(str(name).casefold()[:100], by_folded, n=1)
    if near:
        return f"Did you mean {quoted([by_folded[near[0]]])}?"
    return f"The choices are {quoted(by_folded.values(), 15)}." if by_folded else ""


def require_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument} must be one of {quoted(choices, 15)}, not {value!r}.")


def require_count(argument: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def require_between(argument: str, value: object, low: float, high: float = float("inf")) -> None:
    """Refuse anything but a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        bounds = f"above {low:g}" + (f" and below {high:g}" if high < float("inf") else "")
        raise InputError(f"{argument} must be a number {bounds}, not {value!r}.")
