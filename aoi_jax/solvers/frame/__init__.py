"""Dynamic programming over one frame: the state grid, the backup, and the table over Z/V."""
