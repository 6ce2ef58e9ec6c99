"""Check a user's own policy, and freeze it as the program that will run."""
