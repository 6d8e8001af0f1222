"""The reductions: which buses go, and how their injections move."""
