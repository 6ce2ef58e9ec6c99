"""Running jobs on local devices or on a cluster, and reporting their progress."""
