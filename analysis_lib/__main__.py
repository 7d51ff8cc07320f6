"""`python -m analysis_lib` is the `centerprofile` command."""

from analysis_lib.cli import main

main()
