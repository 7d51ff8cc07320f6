"""All that is found in one cohort's data and model. Each check is made when it is first needed."""

from dataclasses import dataclass
from functools import cached_property

from analysis_lib.diagnostics import cautions
from analysis_lib.diagnostics.misfit import misfit
from analysis_lib.diagnostics.reporting_lag import Lag, reporting_lag
from analysis_lib.diagnostics.search import Search, search
from analysis_lib.diagnostics.suitability import Suitability, suitability
from analysis_lib.findings import Finding
from analysis_lib.patients.benchmark import Benchmark
from analysis_lib.patients.selection import Selection


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    benchmark: Benchmark
    selection: Selection

    @cached_property
    def of_rows(self) -> tuple[str, ...]:
        selection = self.selection
        if selection.findings is not None:
            return selection.findings
        data = self.benchmark.data
        rules = selection.rules
        rows = selection.rows(data)
        return cautions.of_rows(data, rows, selection.keep, rules.real, rules.doubt_repeats)

    @cached_property
    def of_exclusions(self) -> list[str]:
        exclusions = self.selection.exclusions
        return exclusions.heavy_losses() + exclusions.uneven_losses()

    @cached_property
    def search(self) -> Search:
        """What the risk model misses beyond chance."""
        return search(self.benchmark)

    @cached_property
    def whole_search(self) -> Search:
        """The same search, carried on to findings that may be chance."""
        return search(self.benchmark, self.search)

    @cached_property
    def suitability(self) -> Suitability:
        return suitability(self.benchmark)

    @cached_property
    def lag(self) -> Lag | None:
        return reporting_lag(self.benchmark)

    @property
    def start_name(self) -> str:
        """The column with the start dates, for advice that names it."""
        return str(getattr(self.selection.left_out.start, "name", "start"))

    @cached_property
    def of_model(self) -> list[Finding]:
        found = [*self.suitability.findings, *misfit(self.benchmark, self.search, self.start_name)]
        return [*found, self.lag.finding] if self.lag else found

    @property
    def of_centers(self) -> list[Finding]:
        """The cautions that concern some centers more than others."""
        found = [*self.selection.earlier, *self.of_exclusions, *self.of_rows, *self.of_model]
        return [caution for caution in found if isinstance(caution, Finding) and caution.centers]

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        data = self.benchmark.data
        imputed = data.covariates if data.imputation else ()
        # An outlier also causes misfit. Only its own caution is then kept, as it names the cause.
        wild = {name for finding in self.of_rows for name in getattr(finding, "variables", ())}
        of_model = [f for f in self.of_model if not (f.variables and wild >= set(f.variables))]
        return (
            *self.of_exclusions,
            *self.selection.exclusions.costly_gaps([variable.name for variable in data.covariates]),
            *self.of_rows,
            *cautions.filled_values(data.table, imputed, data.imputation),
            *(cautions.levels_without_events(data.design) if self.benchmark.takes_terms else ()),
            *cautions.leaks(data.filled, data.covariates, data.outcome.times),
            *of_model,
        )
