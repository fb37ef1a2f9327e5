"""Where a study keeps its results: in memory, or in a folder with a manifest."""
