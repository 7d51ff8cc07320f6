"""What a notebook shows and saves: computed sentences, tables and figures."""

import base64
import html
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from IPython.display import display
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis_lib.app.page.formats import Formats, formatted, html_table, prose, save_csv
from analysis_lib.app.page.opening import opened
from analysis_lib.app.page.sentences import filled
from analysis_lib.app.privacy.figures import make_safe
from analysis_lib.app.privacy.suppression import Suppression
from analysis_lib.app.study.study import FilePath
from analysis_lib.files import write_whole
from analysis_lib.metrics.flags import is_flagged
from analysis_lib.metrics.limits import CORRECTION
from analysis_lib.metrics.recognition import recognized
from analysis_lib.plot.style import release, render

CAPTION = re.compile(r"((?:Table|Figure) (\d\.\d\w*))?\.? ?(.*)", re.DOTALL)
_DIGITS = {1: "one significant digit", 2: "two significant digits"}


class Page:
    """A notebook's output: it shows sentences, tables and figures, and saves them for a report.

    Small-count suppression applies to all output that is not declared `safe`. Text is escaped, so a
    label from the data cannot become markup, but a name between backticks is set as code. Each
    output also has a plain-text form, which is what nbval compares.

    Parameters
    ----------
    output_dir : path, optional
        The folder under which tables and figures are saved. By default nothing is saved.
    min_count : int, default 0
        Suppress counts of patients or events from 1 to `min_count` - 1.
    synthetic : bool, default False
        Mark each caption and figure as showing synthetic data.

    Attributes
    ----------
    hide : Suppression
        The rule for small counts.
    fields : dict
        Values that every sentence and caption may use, such as the study's word for a center.

    Methods
    -------
    say, table, figure, centers
        Show a result.
    working
        Show a step of a calculation, in the notebook only.
    save
        Save a table without showing it.
    text
        Fill in a template without showing it.
    """

    def __init__(
        self, output_dir: FilePath | None = None, min_count: int = 0, synthetic: bool = False
    ) -> None:
        self.folder = None if output_dir is None else Path(output_dir)
        self.hide = Suppression(min_count)
        self.synthetic = synthetic
        self.fields: dict[str, Any] = {}

    def text(self, template: str, **values: Any) -> str:
        """A template with its fields filled in, for use as a label or a caption.

        Parameters
        ----------
        template : str
            Text with fields such as `{name}` or `{name:.2f}`. A name is one of `values` or of the
            page's `fields`, such as `{centers}`. Other braces are left alone.
        **values
            The fields' values. An integer is taken as a count of patients and suppressed if small,
            unless its format is `d`. A boolean Series gives how many are true, or with the format
            `names` which. A numeric Series takes the format `range`, `min`, `max`, `median` or
            `mean`, as in `{smr:range .2f}`.

        Returns
        -------
        str
        """
        return filled(template, self.fields | values, self.hide)

    def say(self, *sentences: str, when: object = True, safe: bool = False, **values: Any) -> None:
        """Show a paragraph of sentences, with computed values filled in.

        Parameters
        ----------
        *sentences : str
            Templates, as for `text`. Empty ones are skipped.
        when : bool, default True
            Show the paragraph only if this is true.
        safe : bool, default False
            Declare that the text reveals nothing about a suppressed center, so that its numbers are
            not rounded or removed. A small integer is still suppressed.
        **values
            The fields' values, as for `text`.
        """
        hide = Suppression(self.hide.min_count) if safe else self.hide
        texts = [filled(each, self.fields | values, hide) for each in sentences if each and when]
        if not safe:
            texts = [
                self.hide.sentence(text, self.fields.get("center", "center")) for text in texts
            ]
        text = " ".join(texts)
        if text:
            self._show(text, f'<p class="result">{prose(text)}</p>')

    def table(
        self,
        table: pd.DataFrame,
        caption: str,
        name: str | None = None,
        formats: Formats = ".3f",
        counts: Iterable[str] = (),
        *,
        safe: bool = False,
        **values: Any,
    ) -> None:
        """Show a table with a caption, and save it as `tables/NAME.csv` if it has a name.

        Parameters
        ----------
        table : DataFrame or Series
            The table to show.
        caption : str
            A template, as for `text`.
        name : str, optional
            The file's name. By default, a caption that starts `Table 4.1.` gives `table_4_1`.
        formats : str or mapping from column to str, default ".3f"
            A Python format, "p" for p-values, or "journal" for about three digits. A p-value column
            is recognized by its name.
        counts : iterable of str, optional
            Columns that count patients, in which small counts are suppressed even with `safe`.
        safe : bool, default False
            Declare that the table needs no other suppression.
        **values
            The values of the caption's fields.
        """
        table = table.to_frame() if isinstance(table, pd.Series) else table
        table = self.hide.counts(table, counts)
        caption, name = self._caption(caption, name, values)
        if "estimate" in table and "tested" in table.attrs:
            caption += f" {CORRECTION}"
        if not safe:
            digits = self.hide.digits_for(table)
            table = self.hide.table(table)
            if digits and table.select_dtypes(float).count().any():
                caption += f" To keep small counts hidden, it is rounded to {_DIGITS[digits]}."
        if name:
            self.save(table, name, safe=True)
        if table.empty:
            self.say(caption, "It has no rows.", safe=True)
        else:
            cells = formatted(table, formats)
            self._show(f"{caption}\n{cells.to_string()}", html_table(cells, caption))

    def working(self, table: pd.DataFrame, formats: Formats = "journal") -> None:
        """Show a step of a calculation in the notebook, but not in the report.

        Nothing is shown while small counts are suppressed, since the step may list patients.

        Parameters
        ----------
        table : DataFrame or Series
            The intermediate result.
        formats : str or mapping from column to str, default "journal"
            As for `table`.
        """
        if not self.hide.active:
            cells = formatted(pd.DataFrame(table), formats)
            self._show(cells.to_string(), html_table(cells), in_report=False)

    def centers(
        self,
        table: pd.DataFrame,
        caption: str,
        name: str,
        columns: Iterable[str] = (),
        most: int = 10,
    ) -> None:
        """Show the centers with the smallest p-values, and save the metric's whole table.

        Parameters
        ----------
        table : DataFrame
            A metric's table.
        caption : str
            A template, which may use the page's `fields`.
        name : str
            The table is saved as `tables/NAME.csv`.
        columns : iterable of str, optional
            Columns to show besides the counts, estimate, interval, p-value, flag and note. If the
            test was of `corrected`, that is shown too.
        most : int, default 10
            How many centers to show.
        """
        table = self.hide.centers(recognized(table))
        self.save(self.hide.rounded(table), name, safe=True)
        hidden_flags = table["p_value"].isna() & is_flagged(table["flag"])
        order = table["p_value"].mask(hidden_flags, 0).sort_values(kind="stable").index[:most]
        tested = table.attrs.get("tested", "estimate")  # it stands next to its interval
        values = [name for name in [*columns, "estimate"] if name != tested]
        shown = ["n", "observed", *values, tested, "lower", "upper", "p_value", "flag"]
        if table.loc[order, "note"].any():
            shown.append("note")
        if len(table) > most:
            caption += f" The {most} smallest p-values of {len(table):,}."
        self.table(table.loc[order, shown], caption, safe=True)

    def figure(
        self,
        figure: Figure | Axes,
        caption: str,
        name: str | None = None,
        *,
        safe: bool = False,
        **values: Any,
    ) -> None:
        """Show a figure with a caption, and save it as `figures/NAME.png` and `.pdf` if named.

        While small counts are suppressed, a figure from `al.plot` is redrawn without them. Any
        other figure, or one that was added to afterwards, is withheld.

        Parameters
        ----------
        figure : matplotlib Figure or Axes
            The figure, or one of its panels.
        caption : str
            A template, as for `text`. It is also the image's alt text.
        name : str, optional
            The files' name. By default, a caption that starts `Figure 4.1.` gives `figure_4_1`.
        safe : bool, default False
            Declare that the figure reveals no small count, so that it is shown as it is.
        **values
            The values of the caption's fields.
        """
        whole: Figure | None = release(figure)
        caption, name = self._caption(caption, name, values)
        if whole and self.hide.active and not safe:
            whole, addition = make_safe(whole, self.hide)
            caption = f"{caption} {addition}".strip()
        if whole:
            if self.synthetic:
                whole.supxlabel(
                    "Synthetic data", x=0.995, ha="right", fontsize=7.5, color="#666666"
                )
            png = render(whole)
            if name and self.folder:
                path = self.folder / f"figures/{name}.png"
                path.parent.mkdir(parents=True, exist_ok=True)
                write_whole(path, png)
                write_whole(path.with_suffix(".pdf"), render(whole, "pdf"))
            bundle = {"image/png": base64.b64encode(png).decode(), "text/plain": "<Figure>"}
            looks = {
                "image/png": {"alt": html.escape(caption), "width": 720},
                "centerprofile": True,
            }
            display(bundle, raw=True, metadata=looks)
        self._show(caption, f'<p class="caption"><em>{prose(caption)}</em></p>')

    def save(self, table: pd.DataFrame, name: str, *, safe: bool = False) -> None:
        """Save a table as `tables/NAME.csv` without showing it, if the page has an output folder.

        Parameters
        ----------
        table : DataFrame or Series
            The table to save.
        name : str
            The file's name, without its ending.
        safe : bool, default False
            Declare that the table needs no small-count suppression.
        """
        table = table.to_frame() if isinstance(table, pd.Series) else table
        if self.folder:
            save_csv(table if safe else self.hide.table(table), self.folder / f"tables/{name}.csv")

    def _caption(self, caption: str, name: str | None, values: dict) -> tuple[str, str | None]:
        caption = self.text(caption, **values)
        number, _, words = CAPTION.fullmatch(caption).groups()  # type: ignore[union-attr]
        if number and not name:
            name = re.sub(r"\W", "_", number.lower())
        caption = caption.removesuffix(words) + self.hide.sentence(
            words, self.fields.get("center", "center")
        )
        return f"{caption} Synthetic data." if self.synthetic else caption, name

    def _show(self, text: str, markup: str, in_report: bool = True) -> None:
        bundle = {"text/plain": text, "text/html": markup}
        display(bundle, raw=True, metadata={"centerprofile": in_report})


class StudyPage(Page):
    """A Page that loads a study of centers, and opens with a sentence that describes it.

    Parameters
    ----------
    study_file : path, optional
        The study file. By default the one that `study_file.txt` names, in the current folder or the
        one above, or else the synthetic kidney study.
    data_file : path, optional
        A data file to use in place of the study's own.
    output_dir : path, optional
        As for `Page`.
    min_count : int, default 0
        As for `Page`. The study's own `min_count` applies if it is larger.
    needs : {"saved model", "delayed entry", "competing events", "binary outcome"}, optional
        A feature that the notebook requires. If the study lacks it, a synthetic example is opened
        instead, or InputError is raised if `study_file` or `data_file` was given.

    Attributes
    ----------
    study : Study
    cohort : Cohort
    words : Words
        What the study calls its centers, patients and events.
    time_label, share_label : str
        Axis labels for the follow-up time and for a share of the centers.

    Methods
    -------
    cautions
        Show the study's cautions.
    """

    def __init__(
        self,
        study_file: FilePath | None = None,
        data_file: FilePath | None = None,
        output_dir: FilePath | None = None,
        min_count: int = 0,
        *,
        needs: str = "",
    ) -> None:
        study = self.study = opened(False, study_file, data_file, needs)
        super().__init__(output_dir, min_count, study.spec.synthetic)
        cohort = self.cohort = study.cohort
        self.words = study.words
        self.hide = Suppression(max(min_count, study.spec.min_count), cohort)
        self.fields = cohort.fields
        self.say(study.banner, safe=True)
        where = "{centers}" if len(cohort.centers) > 1 else "{center}"
        invented = "The data are synthetic: no result here describes a real place or person."
        self.say(
            "{title}: {n} {patients} in {j:d} " + where + ", with {k} {events}{by_horizon}.",
            invented if self.synthetic else "",
            "The data raised cautions, which the first chapter lists." if study.cautions else "",
            safe=True,
            title=study.title,
            n=len(cohort),
            j=len(cohort.centers),
            k=self.hide.count(cohort.event.sum()),
        )

    time_label = property(lambda self: self.cohort.time_label)
    share_label = property(lambda self: self.text("Share of {centers}"))

    def cautions(self) -> None:
        """Show each of the study's cautions as a paragraph, without patients' values or rows."""
        for caution in self.study.cautions:
            self.say("Caution: {text}", text=self.hide.notice(caution))


class RatesPage(Page):
    """A Page that loads a study of waiting list rates.

    Parameters
    ----------
    study_file : path, optional
        The rates study file. By default the one that `study_file.txt` names, if that is a study of
        rates, or else the synthetic waiting list.
    data_file, output_dir, min_count
        As for `StudyPage`.

    Attributes
    ----------
    study : RatesStudy
        As `load_rates_study` returns it. Templates may use its unit of rates as `{unit}`.

    Methods
    -------
    cautions
        Show the study's cautions.
    """

    def __init__(
        self,
        study_file: FilePath | None = None,
        data_file: FilePath | None = None,
        output_dir: FilePath | None = None,
        min_count: int = 0,
    ) -> None:
        study = self.study = opened(True, study_file, data_file)
        super().__init__(output_dir, max(min_count, study.spec.min_count), study.spec.synthetic)
        per = study.spec.per
        self.fields = {"unit": "per person-year" if per == 1 else f"per {per:g} person-years"}

    cautions = StudyPage.cautions
