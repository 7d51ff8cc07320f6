"""The application: it reads files, applies study files and privacy, and writes reports."""
