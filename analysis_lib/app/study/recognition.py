"""Which presets a data file is for, by the `signs` that each preset gives."""

from functools import cache
from pathlib import Path

from analysis_lib.app.readers import read_table
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.table import header_key
from analysis_lib.app.resources import PRESETS
from analysis_lib.app.study.document import read_preset
from analysis_lib.app.study.fields import spelled_values, whole_column
from analysis_lib.app.study.spec import Rule, Signs
from analysis_lib.errors import InputError, require_choice


class SeveralOrgans(InputError):
    """A file that more than one of the `presets` is for, so that the user has to choose."""

    def __init__(self, data: Path, presets: list[str]) -> None:
        options = " or ".join(f"`--preset {name}`" for name in presets)
        super().__init__(f"{data.name} holds several organs. Say which, with {options}.")
        self.presets = presets


@cache
def all_signs() -> dict[str, Signs]:
    return {name: Signs(**read_preset(name).content["signs"]) for name in PRESETS}


def presets_for(data: Path, header: list[str], options: ReadOptions) -> list[str]:
    """The presets whose signs a file has. Its name plays no part."""
    columns = set(map(header_key, header))
    likely = {
        n: s for n, s in all_signs().items() if columns.issuperset(map(header_key, s.columns))
    }
    if not likely:
        return []
    wanted = {name for signs in likely.values() for name in [signs.organ, signs.columns[0]]}
    table = read_table(data, sorted(wanted), options)

    # Of the presets whose columns it has, keep those whose organ it holds.
    fitting = []
    for name, signs in likely.items():
        organ = signs.organ
        if organ in table.fetch:
            rule = Rule(**read_preset(name).content["include"][organ])
            held = spelled_values(whole_column(table, organ))[1]
            if any(table.codebook(organ).find(rule.one_of or [], held).values()):
                fitting.append(name)
        elif columns.intersection(map(header_key, signs.without_organ)):
            fitting.append(name)
    return fitting


def choose_preset(data: Path, header: list[str], asked: str | None) -> str | None:
    """The preset that was asked for, or the only one that the file is for, or None."""
    fitting = presets_for(data, header, ReadOptions())
    if asked is None:
        if len(fitting) > 1:
            raise SeveralOrgans(data, fitting)
        return next(iter(fitting), None)
    require_choice("The preset", asked, PRESETS)
    if fitting and asked not in fitting:
        raise InputError(not_its_file(data, asked, fitting))
    return asked


def not_its_file(data: Path, preset: str | None, fitting: list[str]) -> str:
    """A sentence that the data do not suit a preset, with the presets that they do suit."""
    others = " or ".join(name for name in fitting if name != preset)
    whose = f"the preset {preset}" if preset else "this study"
    return f"{data.name} is not a file for {whose}" + (f", but for {others}." if others else ".")
