"""Long-run questions about one system: its optimum, its frontier, and what is feasible."""
