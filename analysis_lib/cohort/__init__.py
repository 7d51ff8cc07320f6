"""The public `Cohort`, which holds the patients, their benchmark and their diagnostics."""
