"""Centers' names in a figure: short but distinct, and placed where they cover nothing."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from analysis_lib.arrays import FloatArray

STEPS = (1, -1, 2, -2, 3, -3, 4, -4, 5, -5, 6, -6)  # lines above or below its point


def shorten(text: object, most: int = 28) -> str:
    text = " ".join(str(text).split())
    return text if len(text) <= most else text[: most - 1] + "…"


def distinct(names: Iterable[object], most: int = 28) -> list[str]:
    """Names shortened in the middle, since hospitals often begin alike, unless two would match."""
    whole = [" ".join(str(name).split()) for name in names]
    cut = [n if len(n) <= most else f"{n[: most // 3]}…{n[most // 3 + 1 - most :]}" for n in whole]
    counts = Counter(cut)
    return [short if counts[short] == 1 else name for short, name in zip(cut, whole, strict=True)]


def place(
    points: FloatArray, chosen: Sequence[int], sizes: FloatArray, gap: float = 0.012
) -> dict[int, FloatArray]:
    """The lower left corner of a label for each `chosen` point that has room for one.

    `points` and the labels' `sizes` are in shares of the panel's width and height, and so is
    the `gap` beside a point.
    """
    taken = [np.concatenate([points - 0.004, points + 0.004], axis=1)]
    corners = {}
    for k, (width, height) in zip(chosen, sizes, strict=True):
        # List the corner's offsets from the point, the nearest first.
        sides = [(gap, -height / 2), (-gap - width, -height / 2)]
        near = [*sides, (-width / 2, 0.018), (-width / 2, -0.018 - height)]
        far = [(x * 1.2, y + step * height) for step in STEPS for x, y in sides]
        inside = np.clip(points[k, 0] - width / 2, 0.001, max(0.999 - width, 0.001)) - points[k, 0]
        far += [(inside, (step - 0.5) * height) for step in STEPS]  # too wide for either side
        # Take the first that is inside the panel, and covers no point or label.
        boxes = np.concatenate(taken)
        for low in points[k] + np.array([*near, *far]):
            high = low + np.array([width, height])
            overlaps = ((boxes[:, :2] < high) & (boxes[:, 2:] > low)).all(axis=1)
            if low.min() > 0 and high.max() < 1 and not overlaps.any():
                corners[k] = low
                taken.append(np.concatenate([low, high])[None])
                break
    return corners


def text_width(text: str) -> float:
    """A text's approximate width, in units of its font size."""
    return sum(1.0 if ord(letter) > 0x2E7F else 0.6 for letter in text)
