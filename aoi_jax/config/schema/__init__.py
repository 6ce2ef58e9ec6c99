"""The keys that a config may hold, and how each is checked. Nothing here imports JAX.

Each mapping in a config has a pydantic class, whose fields are its keys and their defaults.

- `scenario.py` has the top-level keys of the model and of its run. It builds on `users.py`,
  `channels.py`, `costs.py` and `distributions.py`.
- `model_keys.py` has the nested keys of the user models, `model_rules.py` checks how they combine,
  and `own_models.py` reads the fields of a researcher's own class.
- `conflicts.py` reads the lists of users who may not send together.
- `populations.py` expands one entry of `users` into users that differ from each other.
- `settings.py` has the top-level keys that say what to compute and report, and `plot_styles.py`
  the look of a policy.
- `options.py` checks a policy's options against the fields of its class.
- `section.py` has the base of the pydantic classes, and `values.py` reads single values.
"""
