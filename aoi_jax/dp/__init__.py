"""State grid, Bellman backup, frame solve, policy table and constrained optimum."""
