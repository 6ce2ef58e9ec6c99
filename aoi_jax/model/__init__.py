"""The one description of the model. The simulator and the DP both derive from its parts."""
