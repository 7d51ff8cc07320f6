"""Tables of patients, models and exclusions, laid out as in the thesis and R's gtsummary."""

from collections.abc import Iterator, Sequence
from string import ascii_lowercase

import numpy as np
import pandas as pd

from analysis_lib.app.page.formats import number
from analysis_lib.app.privacy.cells import HIDDEN, Cells, count_cells
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.study.study import Study
from analysis_lib.arguments import checked
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.patients.exclusions import Step
from analysis_lib.patients.terms import AnyTerm, Product, Spike, SplineTerm, Term
from analysis_lib.patients.variables import Variable
from analysis_lib.patients.words import capitalized

QUARTILES = ["q25", "median", "q75"]


@checked
def numbered_groups(
    study: Study, first: str, second: str
) -> Iterator[tuple[str, str, list[Variable]]]:
    """A study's variables in their groups, each group with the number of its table.

    Parameters
    ----------
    study : Study
        Its variables are grouped by their `group` key, such as Donor or Recipient.
    first, second : str
        The table numbers of the first two groups. With over two groups, all after the first get
        `second` and a letter, as in 2.2a and 2.2b.

    Returns
    -------
    iterator of (str, str, list of Variable)
        Each group's table number, name and variables.
    """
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
    """A table of patient characteristics, overall and by whether the event was ever observed.

    Parameters
    ----------
    summary : DataFrame
        The result of `describe.summarize`.
    variables : sequence of Variable
        The variables to show, in order.
    study : Study
        The study that was summarized, for the totals and its word for the event.
    hide : Suppression
        The rule for small counts, such as a Page's `hide`.

    Returns
    -------
    DataFrame of text, a row per variable and level
        Three columns: all patients, those without the event and those with it. A cell is `n (%)` or
        `median (quartiles)`. The first row has the totals, and missing values get rows too.
    """
    events = int(study.cohort.full_event.sum())
    sizes = np.array([len(study.cohort), len(study.cohort) - events, events])
    rows = [("Number", "", *count_cells(sizes[None], hide, shares=False)[0])]
    for variable in variables:
        part = summary.loc[variable.name]
        missing = part.loc[""].to_numpy()
        part = part.drop("")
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
            # Omit the percentages if they would reveal a suppressed count of missing values.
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
    """A table of univariate Cox models, with reference levels and one p-value per variable.

    Parameters
    ----------
    fits : DataFrame
        The result of `describe.univariate_cox`.
    variables : sequence of Variable
        The variables to show, in order.

    Returns
    -------
    DataFrame of text, a row per variable and level
        The columns `Hazard ratio`, `95% interval` and `p-value`.
    """
    rows = []
    for variable in variables:
        for k, (level, fit) in enumerate(fits.loc[variable.name].iterrows()):
            ratio = fit["note"] or number(fit["hazard_ratio"], ".2f")
            interval = "" if fit["note"] else f"({fit['lower']:.2f}, {fit['upper']:.2f})"
            p_value = "" if k else number(fit["p_value"], "p", missing="")
            rows.append((variable.model_title, level, ratio, interval, p_value))
    return _two_level(rows, ["Hazard ratio", "95% interval", "p-value"])


def term_label(term: AnyTerm, reference: str | None = None) -> str:
    """A readable label for one term of the risk model, such as `Sex: Male vs Female`.

    Parameters
    ----------
    term : model term
        One of `cohort.design.terms`: a number, a level, a spline term, a spike or an interaction.
    reference : str, optional
        The reference level to name after a category's level.

    Returns
    -------
    str
    """
    if isinstance(term, Product):
        return f"{term_label(term.left)} by {term_label(term.right)}"
    if isinstance(term, SplineTerm):
        return f"{term.variable.model_title}: spline term {term.number}"
    if isinstance(term, Spike):
        return f"{term.variable.title}: exactly {term.value:g}"
    against = f" vs {reference}" if reference else ""
    return term.variable.model_title + (f": {term.level}{against}" if term.level else "")


def labelled_fits(fits: pd.DataFrame, variables: Sequence[Variable]) -> pd.DataFrame:
    """The hazard ratios of univariate Cox models, labelled for a forest plot.

    Parameters
    ----------
    fits : DataFrame
        The result of `describe.univariate_cox`.
    variables : sequence of Variable
        The variables that were fitted.

    Returns
    -------
    DataFrame, a row per estimated ratio
        The columns of `fits`, without the reference levels and the rows that have no estimate.
    """
    by_name = {variable.name: variable for variable in variables}
    references = dict(fits.index[fits["note"] == "reference"].tolist())
    fits = fits[fits["note"] == ""]
    return fits.set_axis(
        [term_label(Term(by_name[v], level), references.get(v)) for v, level in fits.index]
    )


def variable_tests(fits: pd.DataFrame, variables: Sequence[Variable]) -> pd.Series:
    """The likelihood-ratio p-value of each variable in its univariate Cox model.

    Parameters
    ----------
    fits : DataFrame
        The result of `describe.univariate_cox`.
    variables : sequence of Variable
        The variables whose p-values are wanted.

    Returns
    -------
    Series
        The p-values, indexed by the variables' labels.
    """
    p_values = {v.label or v.name: fits.loc[v.name, "p_value"].iloc[0] for v in variables}
    return pd.Series(p_values, dtype=float)


@checked
def labelled_terms(table: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
    """A table of the risk model's terms, with readable labels in place of the terms' names.

    Parameters
    ----------
    table : DataFrame
        Any table indexed by term names, such as `cohort.stratified_fit.summary()`.
    cohort : Cohort
        The cohort whose model has those terms.

    Returns
    -------
    DataFrame
        The same rows and columns. A row that is not a term keeps its name.

    Examples
    --------
    >>> import analysis_lib as al
    >>> liver = al.examples.liver_patients()  # synthetic
    >>> meld = al.Variable("meld", label="MELD score")
    >>> cohort = al.Cohort.from_frame(liver, "hospital", "days", "graft_lost", [meld])
    >>> list(al.tables.labelled_terms(cohort.stratified_fit.summary(), cohort).index)
    ['MELD score']
    """
    design = cohort.design
    labels = {t.name: term_label(t, design.references.get(t.variable.name)) for t in design.terms}
    return table.rename(index=labels)


@checked
def readable_terms(table: pd.DataFrame, cohort: Cohort) -> pd.DataFrame:
    """A labelled table of the risk model's terms, without the terms of splines.

    A spline's coefficients mean nothing one by one. Use `plot.spline` to show its curve.

    Parameters
    ----------
    table : DataFrame
        A row for every term, in the model's order, such as `cohort.stratified_fit.summary()`.
    cohort : Cohort
        The cohort whose model has those terms.

    Returns
    -------
    DataFrame, a row per term that involves no spline
        The columns of `table`.
    """
    parts = [term[:2] if isinstance(term, Product) else [term] for term in cohort.design.terms]
    straight = np.array([not any(p.variable.spline for p in each) for each in parts], dtype=bool)
    return labelled_terms(table[straight], cohort)


def exclusion_table(account: Sequence[Step], hide: Suppression | None = None) -> pd.DataFrame:
    """A table of exclusions, step by step from the rows of the data to the patients analysed.

    Parameters
    ----------
    account : sequence of Step
        The steps, such as `cohort.exclusions.steps`.
    hide : Suppression, optional
        The rule for small counts. By default nothing is suppressed.

    Returns
    -------
    DataFrame, a row per step
        The numbers of rows `excluded` and `remaining`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> liver = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(liver, "hospital", "days", "graft_lost", ["meld"])
    >>> steps = al.tables.exclusion_table(cohort.exclusions.steps)
    >>> steps["remaining"].iloc[[0, -1]].tolist()  # one hospital is too small to judge
    [2400, 2388]
    """
    return (hide or Suppression()).table(
        pd.DataFrame(account).set_index("reason").rename_axis("Step")
    )


def missing_by_center(counts: pd.DataFrame, hide: Suppression | None = None) -> pd.DataFrame:
    """A table of the rows that each center lost to missing values, the largest share first.

    Parameters
    ----------
    counts : DataFrame
        `cohort.exclusions.missing_by_center`, or some of its rows.
    hide : Suppression, optional
        The rule for small counts. By default nothing is suppressed.

    Returns
    -------
    DataFrame, a row per center
        The center's number of `rows`, and how many of them were `dropped`.
    """
    order = (-counts["dropped"] / counts["rows"]).sort_values(kind="stable").index
    return (hide or Suppression()).table(counts.loc[order])
