"""Writing a model for other runtimes. Each export is checked by its consumer before it is kept."""
