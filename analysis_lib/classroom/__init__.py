"""The lesson's cohort, sliders and exercises."""
