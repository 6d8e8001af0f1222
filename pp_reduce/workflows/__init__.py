"""Whatever runs reductions: on many files, for many bounds, or to pick scenarios."""
