"""`python -m analysis_lib` is the `centerprofile` command."""

from analysis_lib.app.cli import main

if __name__ == "__main__":
    main()
