"""Laying results out as the thesis's tables, in the manner of gtsummary."""

from collections.abc import Iterator, Sequence
from string import ascii_lowercase

import numpy as np
import pandas as pd

from analysis_lib._arguments import checked
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.cohort.exclusions import Step
from analysis_lib.cohort.terms import AnyTerm, Bend, Product, Term, _Spike
from analysis_lib.cohort.variables import Variable
from analysis_lib.cohort.words import capitalized
from analysis_lib.display.formats import number
from analysis_lib.privacy.cells import HIDDEN, Cells, count_cells
from analysis_lib.privacy.suppression import Suppression
from analysis_lib.study.study import Study

QUARTILES = ["q25", "median", "q75"]


@checked
def numbered_groups(
    study: Study, first: str, second: str
) -> Iterator[tuple[str, str, list[Variable]]]:
    """The variables by group, with the thesis's two table numbers. More groups get letters."""
    groups: dict[str, list[Variable]] = {}
    for variable in study.variables:
        groups.setdefault(variable.group or capitalized(study.words.patient), []).append(variable)
    for k, (group, variables) in enumerate(groups.items()):
        suffix = "" if len(groups) <= 2 else ascii_lowercase[(k - 1) % 26] * (1 + (k - 1) // 26)
        yield (second + suffix if k else first), group, variables


def _two_level(rows: list[tuple], columns: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["Characteristic", " ", *columns]).set_index(
        ["Characteristic", " "]
    )


@checked
def summary_table(
    summary: pd.DataFrame, variables: Sequence[Variable], study: Study, hide: Suppression
) -> pd.DataFrame:
    """`summarize`'s numbers as `n (%)` and `median (quartiles)`."""
    events = int(study.cohort.full_event.sum())
    sizes = np.array([len(study.cohort), len(study.cohort) - events, events])
    rows = [("Number", "", *count_cells(sizes[None], hide, shares=False)[0])]
    for variable in variables:
        part = summary.loc[variable.name]
        missing, part = part.loc[""].to_numpy(), part.drop("")
        gaps = count_cells(missing[None], hide, shares=False)[0]
        if list(part.index) == QUARTILES:
            size = part["all"].abs().max()
            whole = (part.fillna(0) % 1 == 0).all(axis=None)
            digits = 0 if whole or size >= 100 else 1 if size >= 10 else 2 if size >= 0.2 else 4
            low, middle, high = part.map(number, spec=f".{digits}f", missing="none").to_numpy()
            cells = [f"{m} ({a}, {b})" for a, m, b in zip(low, middle, high, strict=True)]
            shown = np.where(hide.small(sizes - missing), HIDDEN, cells)
            rows.append((variable.title, "median (quartiles)", *shown))
        elif len(part):
            # The missing are one more part of the total, and a share would give their count.
            *counted, gaps = count_cells(np.vstack([part, missing]), hide, shares=False)
            if not np.isin(gaps, [hide.mark, HIDDEN]).any():
                with_shares = count_cells(part.to_numpy(), Cells())
                counted = list(
                    np.where(np.isin(counted, [hide.mark, HIDDEN]), counted, with_shares)
                )
            rows += [
                (variable.title, level, *row)
                for level, row in zip(part.index, counted, strict=True)
            ]
        if missing[0]:
            rows.append((variable.title, "(missing)", *gaps))
    return _two_level(rows, ["All", f"Without {study.words.event}", f"With {study.words.event}"])


def cox_table(fits: pd.DataFrame, variables: Sequence[Variable]) -> pd.DataFrame:
    """`univariate_cox`'s numbers with reference rows, units and one p-value per variable."""
    rows = []
    for variable in variables:
        for k, (level, fit) in enumerate(fits.loc[variable.name].iterrows()):
            ratio = fit["note"] or number(fit["hazard_ratio"], ".2f")
            interval = "" if fit["note"] else f"({fit['lower']:.2f}, {fit['upper']:.2f})"
            p_value = "" if k else number(fit["p_value"], "p", missing="")
            rows.append((variable.model_title, level, ratio, interval, p_value))
    return _two_level(rows, ["Hazard ratio", "95% interval", "p-value"])


def term_label(term: AnyTerm, reference: str | None = None) -> str:
    if isinstance(term, Product):
        return f"{term_label(term.left)} by {term_label(term.right)}"
    if isinstance(term, Bend):
        return f"{term.variable.model_title}: spline term {term.number}"
    if isinstance(term, _Spike):
        return f"{term.variable.title}: exactly {term.value:g}"
    against = f" vs {reference}" if reference else ""
    return term.variable.model_title + (f": {term.level}{against}" if term.level else "")


def labelled_fits(fits: pd.DataFrame, variables: Sequence[Variable]) -> pd.DataFrame:
    """The estimated rows of `univariate_cox`, labelled for a forest plot."""
    by_name = {variable.name: variable for variable in variables}
    references = dict(fits.index[fits["note"] == "reference"].tolist())
    fits = fits[fits["note"] == ""]
    return fits.set_axis(
        [term_label(Term(by_name[v], level), references.get(v)) for v, level in fits.index]
    )


def variable_tests(fits: pd.DataFrame, variables: Sequence[Variable]) -> pd.Series:
    """Each variable's p-value in `univariate_cox`, under its label."""
    p_values = {v.label or v.name: fits.loc[v.name, "p_value"].iloc[0] for v in variables}
    return pd.Series(p_values, dtype=float)


@checked
def labelled_terms(table: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
    """A table indexed by the model's terms, under the study's labels."""
    design = cohort.design
    labels = {t.name: term_label(t, design.references.get(t.variable.name)) for t in design.terms}
    return table.rename(index=labels)


@checked
def readable_terms(table: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
    """The same without the terms of a spline, which mean nothing one by one."""
    parts = [term[:2] if isinstance(term, Product) else [term] for term in cohort.design.terms]
    straight = np.array([not any(p.variable.spline for p in each) for each in parts], dtype=bool)
    return labelled_terms(table[straight], cohort)


def exclusion_table(account: Sequence[Step], hide: Suppression | None = None) -> pd.DataFrame:
    """The steps from the file to the cohort."""
    return (hide or Suppression()).table(
        pd.DataFrame(account).set_index("reason").rename_axis("Step")
    )


def missing_by_center(counts: pd.DataFrame, hide: Suppression | None = None) -> pd.DataFrame:
    """The rows that each center lost, the largest share first."""
    order = (-counts["dropped"] / counts["rows"]).sort_values(kind="stable").index
    return (hide or Suppression()).table(counts.loc[order])
