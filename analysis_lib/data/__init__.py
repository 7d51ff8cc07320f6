"""From a study file and a data file to a Cohort."""
