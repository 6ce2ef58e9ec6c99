"""Config, plan, execution, store and command."""
