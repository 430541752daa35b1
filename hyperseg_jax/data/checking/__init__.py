"""One pass over a dataset's files, and the report on what it found."""
