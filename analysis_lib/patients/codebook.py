"""What a file says about the values of a column: each has a code, and maybe a label."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from analysis_lib.patients.coding import LABEL, folded

# A code with its label, as in SRTR's `8: White`. The label of `1 (Yes)` has no brackets.
_CODE = rf"-?\d+(?={LABEL})|[A-Za-z][A-Za-z0-9]{{0,2}}(?=: )"
_INLINE = re.compile(rf"({_CODE})(?:: |\W+)((?<=\().*(?=\))|.*)\)?", re.DOTALL)
TAG = re.compile(r"\.[a-zA-Z_]")  # the extended missing values of Stata and SAS


@dataclass(frozen=True)
class Codebook:
    """A column's value labels and missing codes, from any format. A text file has none.

    Attributes
    ----------
    labels : the label of each code that has one
    missing : the codes that the file declares missing, unless the study gives them a meaning
    holds : "number" or "date" if the file stores that, although some cells are text
    period : for Stata's dates coarser than a day, the letter after `%t`
    description : the column's own label
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    holds: str | None = None
    period: str | None = None
    description: str = ""

    def label(self, value: str) -> str:
        inline = _INLINE.fullmatch(value)
        return self.labels.get(value, inline[2] if inline else "")

    def shown(self, value: str) -> str:
        """A value for a message, as `1` or `1 (Dead)`."""
        return f"{value} ({self.labels[value]})" if value in self.labels else value

    def find(
        self, names: Iterable[str], values: Sequence[str], key: Callable[[str], str] = folded
    ) -> dict[str, list[int]]:
        """For each name in a study, the positions of the `values` that it means.

        A name is a code if the column has or labels such a code, and otherwise a label.
        """
        by_code: dict[str, list[int]] = {key(code): [] for code in self.labels}
        by_label: dict[str, list[int]] = {}
        for position, value in enumerate(values):
            # A value answers to its own text, to the `8` of `8: White`, and to the `a` of `.a`.
            codes = {value}
            inline = _INLINE.fullmatch(value)
            if inline:
                codes.add(inline[1])
            if value in self.missing and TAG.fullmatch(value):
                codes.add(value[1:])
            for code in codes:
                by_code.setdefault(key(code), []).append(position)
            label = self.label(value)
            if label:
                by_label.setdefault(key(label), []).append(position)
        return {name: by_code.get(key(name), by_label.get(key(name), [])) for name in names}

    def two_faced(self, names: Iterable[str]) -> list[str]:
        """The names that are the code of one value and the label of another."""
        crossed = {folded(v) for code, v in self.labels.items() if folded(code) != folded(v)}
        crossed &= set(map(folded, self.labels))
        return [name for name in names if folded(name) in crossed]
