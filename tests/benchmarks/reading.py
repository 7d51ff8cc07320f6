import tempfile
from pathlib import Path

import numpy as np

from tests import deliveries
from tests.benchmarks.timing import in_own_process, show

ROWS, COLUMNS, INCLUDED = 1_300_000, 475, 65_000
FILLERS = [".", ".", ".", "N", "Y", "12"]
CHECK = "CliRunner().invoke(commands, ['check', folder + '/study.yml'], catch_exceptions=False)"
COMMANDS = "\nfrom click.testing import CliRunner; from analysis_lib.cli import commands"
UNTESTED = "\nimport analysis_lib.app.report.checkup as c; c.unused_checkup = lambda study: ''"
OURS = "al.load_study(folder + '/study.yml')"
PYARROW = """csv.read_csv(
    folder + '/KIDPAN_DATA.DAT', csv.ReadOptions(column_names=names),
    csv.ParseOptions(delimiter='\\t', quote_char=False),
    csv.ConvertOptions(include_columns=used, null_values=['.']))"""


def reading():
    """One row in twenty is in the thesis's population, as in a real STAR file."""
    table = deliveries.star(deliveries.clean_patients(INCLUDED, 201)).drop(columns="NOTE")
    rng = np.random.default_rng(0)
    fillers = rng.choice(FILLERS, COLUMNS - table.shape[1])
    names = [*table.columns, *(f"UNUSED_{k}" for k in range(len(fillers)))]
    ending = ("\t" + "\t".join(fillers) + "\r\n").encode()
    others = [
        {"ORGAN": ""},
        {"ORGAN": ""},
        {"DON_TY": "L"},
        {"TX_DATE": table["TX_DATE"] - np.timedelta64(2000, "D")},
    ]
    blocks = [
        deliveries.star_lines(table.assign(**c)).replace(b"\r\n", ending) for c in [{}, *others]
    ]
    # In the population the unused columns vary, so that `check` has something to test.
    varied = rng.choice(FILLERS, (INCLUDED, len(fillers))).astype("U2")
    varied[:, ::4] = rng.integers(0, 99, varied[:, ::4].shape)
    lines = deliveries.star_lines(table).splitlines()
    ends = ("\t".join(["", *varied[k % INCLUDED].tolist()]).encode() for k in range(len(lines)))
    blocks[0] = b"".join(line + end + b"\r\n" for line, end in zip(lines, ends, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "KIDPAN_DATA.DAT"
        with data.open("wb") as file:
            file.writelines(blocks[k and 1 + k % 4] for k in range(ROWS // INCLUDED))
        deliveries.write_layout(names, data.with_suffix(".htm"))
        (Path(folder) / "study.yml").write_text("preset: unos-kidney\n")
        setup = f"from pyarrow import csv; folder, names, used = {folder!r}, {names}, {list(table)}"
        peer, ours = (in_own_process(setup, job, repeats=3) for job in (PYARROW, OURS))
        checks = [in_own_process(setup + COMMANDS + more, CHECK) for more in (UNTESTED, "")]
        size = f"{len(table) * (ROWS // INCLUDED):,} rows, {data.stat().st_size / 1e9:.1f} GB"
    rows = [
        {
            "Job": name,
            "Seconds": f"{seconds:.2f}",
            "Ratio": f"{seconds / peer[0]:.2f}",
            "Peak GB": f"{peak:.2f}",
        }
        for name, (seconds, peak) in {
            "pyarrow, the same columns": peer,
            "load_study, to a Cohort": ours,
            "`check`, without its test of the unused columns": checks[0],
            "`check`": checks[1],
        }.items()
    ]
    show(f"Reading a STAR file: {size}", rows)
