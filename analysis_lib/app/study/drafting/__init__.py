"""What `centerprofile init` infers from a data file: its columns, their roles, its covariates."""
