"""From checked points to results: rows, batches, jobs, the dataset and the command."""
