"""The lesson's cohort, sliders and exercises."""

from analysis_lib.app.classroom.exercises import check

__all__ = ["check"]
