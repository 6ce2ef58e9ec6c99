"""Users, channels, state and one slot's dynamics."""
