"""What a notebook shows: sentences, tables and figures, with small counts suppressed."""
