"""A record of how each figure was drawn, from which it can be drawn again without hidden data."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from inspect import BoundArguments, signature
from typing import Any, TypeVar

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Draw = TypeVar("Draw", bound=Callable[..., Any])


@dataclass(frozen=True)
class Drawing:
    """The call that drew a panel, and its number of artists, which shows any later addition."""

    function: Callable[..., Any]
    call: BoundArguments
    curves: Sequence[str]
    axes: Axes
    marks: int
    settings: dict

    def was_added_to(self) -> bool:
        return len(self.axes.get_children()) != self.marks

    def again(self, shown: Callable[[Any, bool], Any]) -> None:
        """Redraw the panel, with each argument replaced by `shown(value, is_curve)`."""
        given = {
            name: shown(value, name in self.curves) for name, value in self.call.arguments.items()
        }
        title = self.axes.get_title()
        with matplotlib.rc_context(self.settings):
            self.axes.clear()
            self.function(**given | {"ax": self.axes})
            self.axes.set_title(title)


@contextmanager
def with_style(style: dict) -> Iterator[None]:
    """Apply matplotlib settings for a while, but keep any change to `interactive`.

    Jupyter turns that on at its first figure, and a plain `rc_context` would turn it off again.
    """
    with matplotlib.rc_context(style):
        yield
        interactive = matplotlib.is_interactive()
    matplotlib.interactive(interactive)


def recorded(style: dict, *curves: str) -> Callable[[Draw], Draw]:
    """A decorator that styles a plot and records its call. `curves` names its curve arguments."""

    def decorate(function: Callable[..., Any]) -> Any:
        @wraps(function)
        def drawn_once(*args: Any, **settings: Any) -> Any:
            call = signature(function).bind(*args, **settings)
            with with_style(style):
                drawn = function(*args, **settings)
            axes = call.arguments.get("ax") or whole(drawn).axes[0]
            record = Drawing(drawn_once, call, curves, axes, len(axes.get_children()), style)
            # The figure keeps the last record of each of its panels.
            figure: Any = whole(axes)
            figure.drawings = getattr(figure, "drawings", {}) | {axes: record}
            return drawn

        return drawn_once

    return decorate


def whole(drawn: Any) -> Figure:
    return drawn.figure.figure  # a panel's figure may be part of another
