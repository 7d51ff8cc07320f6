"""Writing the synthetic studies to a folder. Run as a module, it writes the shipped ones."""

import gzip
import sys
from pathlib import Path

import pandas as pd

from analysis_lib.app.resources import SYNTHETIC
from analysis_lib.app.study.study import load_study
from analysis_lib.app.validation.binary import surgeries
from analysis_lib.errors import quietly
from analysis_lib.files import write_whole
from analysis_lib.metrics.saving import saved_model
from analysis_lib.synthetic import waitlist
from analysis_lib.synthetic.kidney import Synthetic, kidney_cohort
from analysis_lib.synthetic.liver import liver_export


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """The same table always gives the same bytes."""
    content = table.to_csv(index=False, lineterminator="\n", float_format="%.10g").encode()
    write_whole(path, gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)


def copy_study_file(name: str, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / name).exists():
        write_whole(folder / name, (SYNTHETIC / name).read_bytes())
    return folder / name


def write_kidney(cohort: Synthetic, folder: Path) -> Path:
    """Write the cohort and its true effects, and return the study file beside them."""
    study = copy_study_file("kidney.yml", folder)
    write_csv(cohort.patients, folder / "kidney.csv.gz")
    write_csv(cohort.effects, folder / "kidney_effects.csv")
    return study


def write_shipped(folder: Path) -> None:
    write_kidney(kidney_cohort(), folder)
    write_whole(folder / "liver.csv", liver_export())
    for study in SYNTHETIC.glob("*.yml"):
        copy_study_file(study.name, folder)
    with quietly():
        model = saved_model(
            load_study(folder / "liver.yml").cohort, about="Synthetic liver registry"
        )
    model.write(folder / "liver_model.json")
    write_csv(surgeries(), folder / "surgery.csv.gz")
    write_csv(waitlist.waitlist(20_000), folder / "waitlist.csv.gz")
    write_csv(waitlist.simulations(), folder / "waitlist_policies.csv.gz")
    write_csv(waitlist.collections(), folder / "waitlist_collections.csv.gz")


if __name__ == "__main__":
    write_shipped(Path(sys.argv[1]))
