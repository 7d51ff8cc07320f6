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

from analysis_lib._files import write_whole
from analysis_lib.display.formats import Formats, escape, formatted, html_table, save_csv
from analysis_lib.display.opening import opened
from analysis_lib.display.sentences import filled
from analysis_lib.display.style import release, render
from analysis_lib.metrics._tables import recognized
from analysis_lib.metrics.flags import is_flagged
from analysis_lib.privacy.figures import make_safe
from analysis_lib.privacy.suppression import Suppression
from analysis_lib.study.study import FilePath

CAPTION = re.compile(r"((?:Table|Figure) (\d\.\d\w*))?\.? ?(.*)", re.DOTALL)
_DIGITS = {1: "one significant digit", 2: "two significant digits"}


class Page:
    """Shows results in a notebook and, given `output_dir`, saves them under it.

    Everything passes `hide` on its way out, unless it is declared `safe`. Everything shown is plain
    text or an image, so users' labels cannot become markup. Each output has a text form, which is
    what nbval compares. Sentences and captions may have the fields of `sentences.filled`.
    """

    def __init__(
        self, output_dir: FilePath | None = None, min_count: int = 0, synthetic: bool = False
    ) -> None:
        self.folder = None if output_dir is None else Path(output_dir)
        self.hide = Suppression(min_count)
        self.synthetic = synthetic
        self.fields: dict[str, Any] = {}

    def text(self, template: str, **values: Any) -> str:
        """A template filled with `values` and the study's words, such as `{centers}`."""
        return filled(template, self.fields | values, self.hide)

    def say(self, *sentences: str, when: object = True, safe: bool = False, **values: Any) -> None:
        """A paragraph, shown only `when` that is true. Empty sentences are skipped."""
        hide = Suppression(self.hide.min_count) if safe else self.hide
        texts = [filled(each, self.fields | values, hide) for each in sentences if each and when]
        if not safe:
            texts = [
                self.hide.sentence(text, self.fields.get("center", "center")) for text in texts
            ]
        if text := " ".join(texts):
            self._show(text, f'<p class="result">{escape(text)}</p>')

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
        """Show a table, and save it as `tables/NAME.csv`. `Table 4.1.` in a caption is a name."""
        table = table.to_frame() if isinstance(table, pd.Series) else table
        table = self.hide.counts(table, counts)
        caption, name = self._caption(caption, name, values)
        if not safe:
            digits, table = self.hide._digits(table), self.hide.table(table)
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
        """A step of a calculation: for the notebook alone, and only if no counts are hidden."""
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
        """Save a metric's whole table, and show the centers with the smallest p-values."""
        table = self.hide.centers(recognized(table))
        self.save(self.hide._rounded(table), name, safe=True)
        hidden_flags = table["p_value"].isna() & is_flagged(table["flag"])
        order = table["p_value"].mask(hidden_flags, 0).sort_values(kind="stable").index[:most]
        values = sorted([*columns, "estimate"], key=lambda name: name == table.attrs.get("tested"))
        shown = ["n", "observed", *values, "lower", "upper", "p_value", "flag"]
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
        """Show a figure, with the caption as alt text, and save `figures/NAME.png` and `.pdf`."""
        whole: Figure | None = release(figure)
        caption, name = self._caption(caption, name, values)
        if whole and self.hide.active and not safe:
            whole, remark = make_safe(whole, self.hide)
            caption = f"{caption} {remark}".strip()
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
        self._show(caption, f'<p class="caption"><em>{escape(caption)}</em></p>')

    def save(self, table: pd.DataFrame, name: str, *, safe: bool = False) -> None:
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
    """A page about one study, which it loads and introduces."""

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
        cohort, self.cohort, self.words = study.cohort, study.cohort, study.words
        self.hide = Suppression(max(min_count, study.spec.min_count), cohort)
        self.fields = cohort.fields
        self.say(study._banner, safe=True)
        where = "{centers}" if len(cohort.centers) > 1 else "{center}"
        sentences = [
            "{title}: {n} {patients} in {j:d} " + where + ", with {k} {events}{by_horizon}."
        ]
        if self.synthetic:
            sentences.append(
                "The data are synthetic: no result here describes a real place or person."
            )
        if study.cautions:
            sentences.append("The data raised cautions, which the first chapter lists.")
        self.say(
            *sentences,
            safe=True,
            title=study.title,
            n=len(cohort),
            j=len(cohort.centers),
            k=self.hide.count(cohort.event.sum()),
        )

    time_label = property(lambda self: self.cohort.time_label)
    share_label = property(lambda self: self.text("Share of {centers}"))

    def cautions(self) -> None:
        for caution in self.study.cautions:
            self.say("Caution: {text}", text=self.hide.notice(caution))


class RatesPage(Page):
    """A page about a study of rates."""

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
