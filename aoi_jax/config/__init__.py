"""From YAML or a dict, with overrides and axes, to the checked points of a sweep."""
