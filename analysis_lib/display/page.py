"""What a notebook shows and saves: computed sentences, tables and figures."""

import base64
import html
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure

from analysis_lib.data.study.study import FilePath, Study, load_study
from analysis_lib.display.formats import Formats, csv_text, escape, formatted, html_table
from analysis_lib.display.privacy import Suppression
from analysis_lib.display.style import render
from analysis_lib.errors import quietly


class Page:
    """Shows results in a notebook and, given `output_dir`, saves them under it.

    Everything shown is plain text or an image, so users' labels cannot become markup. Each output
    has a text form, which is what nbval compares.
    """

    def __init__(
        self, output_dir: FilePath | None = None, min_count: int = 0, synthetic: bool = False
    ) -> None:
        self.folder = None if output_dir is None else Path(output_dir)
        self.hide = Suppression(min_count)
        self.synthetic = synthetic

    def say(self, *sentences: str) -> None:
        """A paragraph. Empty sentences are skipped."""
        if text := " ".join(filter(None, sentences)):
            self._show(text, f'<p class="result">{escape(text)}</p>')

    def table(
        self,
        table: pd.DataFrame,
        caption: str,
        name: str | None = None,
        formats: Formats = ".3f",
        counts: Iterable[str] = (),
    ) -> None:
        """Show a table, and save it as `tables/NAME.csv`. `counts` names columns to suppress."""
        table, caption = self.hide.counts(table, counts), self._credited(caption)
        if name:
            self.save(table, name)
        if table.empty:
            self.say(caption, "It has no rows.")
        else:
            cells = formatted(table, formats)
            self._show(f"{caption}\n{cells.to_string()}", html_table(cells, caption))

    def centers(
        self,
        table: pd.DataFrame,
        caption: str,
        name: str,
        columns: Iterable[str] = (),
        most: int = 10,
    ) -> None:
        """Save a metric's whole table, and show the centers with the smallest p-values."""
        order = table.sort_values("p_value", kind="stable").index[:most]
        table = self.hide.centers(table)
        self.save(table, name)
        shown = ["n", "observed", *columns, "estimate", "lower", "upper", "p_value", "flag"]
        shown += ["note"] * bool(table.loc[order, "note"].any())
        if len(table) > most:
            caption += f" The {most} smallest p-values of {len(table):,}."
        self.table(table.loc[order, shown], caption)

    def figure(self, figure: Figure, caption: str, name: str | None = None) -> None:
        """Show a figure, with the caption as alt text, and save `figures/NAME.png` and `.pdf`."""
        if self.synthetic:
            figure.supxlabel("Synthetic data", x=0.995, ha="right", fontsize=7.5, color="#666666")
        png = render(figure)
        if name and self.folder:
            self._write(f"figures/{name}.png", png)
            self._write(f"figures/{name}.pdf", render(figure, "pdf"))
        caption = self._credited(caption)
        bundle = {"image/png": base64.b64encode(png).decode(), "text/plain": "<Figure>"}
        display(
            bundle, raw=True, metadata={"image/png": {"alt": html.escape(caption), "width": 720}}
        )
        self._show(caption, f'<p class="caption"><em>{escape(caption)}</em></p>')

    def save(self, table: pd.DataFrame, name: str) -> None:
        self._write(f"tables/{name}.csv", csv_text(table).encode())

    def _credited(self, caption: str) -> str:
        return caption + " Synthetic data." * self.synthetic

    def _show(self, text: str, markup: str) -> None:
        display({"text/plain": text, "text/html": markup}, raw=True)

    def _write(self, name: str, content: bytes) -> None:
        if self.folder:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(content)


def time_label(study: Study) -> str:
    return f"Follow-up ({study.time_unit})" if study.time_unit else "Follow-up time"


class StudyPage(Page):
    """A page about one study, which it loads and introduces."""

    def __init__(
        self,
        study_file: FilePath | None = None,
        data_file: FilePath | None = None,
        output_dir: FilePath | None = None,
        min_count: int = 0,
    ) -> None:
        with quietly():
            self.study = load_study(study_file, data_file)
        super().__init__(
            output_dir, max(min_count, self.study.spec.min_count), self.study.spec.synthetic
        )
        self.cohort, self.words = self.study.cohort, self.study.words
        cohort, words, count = self.cohort, self.words, self.hide.count
        self.say(
            f"{self.study.title}: {count(len(cohort))} {words.patients} in {len(cohort.centers):,} "
            f"{words.centers}, with {count(cohort.event.sum())} "
            f"{words.events}{self.study.by_horizon}.",
            "The data are synthetic: no result here describes a real place or person."
            * self.synthetic,
            "The data raised cautions, which the first chapter lists." * bool(self.study.cautions),
        )

    @property
    def time_label(self) -> str:
        return time_label(self.study)

    @property
    def share_label(self) -> str:
        return f"Share of {self.words.centers}"
