"""Checked, coded patients: from a DataFrame to a Cohort."""
