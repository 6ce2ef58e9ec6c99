"""Exact methods: the DP of one frame, the long-run optimum, the lower bound and feasibility."""
