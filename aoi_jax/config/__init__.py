"""Turn a YAML file or a dict into the checked points of a sweep, without importing JAX.

A *point* is one setting of all swept keys. `loading.py` holds the entry points, and takes a config
through these files in order:

1. `bundled.py` finds the file, by its path or by the name of a config that comes with the package.
2. `yaml_text.py` decodes and parses it, and notes the line of each key.
3. `user_list.py` turns a list of users into a mapping by name.
4. `overrides.py` applies each `--set KEY=VALUE`, and `model_classes.py` finds the researcher's own
   classes that `kind` names.
5. `nesting.py` looks for keys that are indented wrongly.
6. `schema/settings.py` checks the keys that say what to compute and report.
7. `axes.py` reads the `sweep` section.
8. `points.py` forms the product of the axes, and checks each point with `schema/scenario.py`.
   `traces/` reads the file of any measured channel.
9. `plot_checks.py` checks the options of the figures against the sweep.

The `policies` section is checked afterwards, by `aoi_jax.sweep.loading`, because policies need JAX.

The other files serve several steps. `paths.py` finds and sets values by dotted path. A check that
fails raises `BadKey` with the path of the key, and `origin.py` turns that into an `InputError` with
the file and line. `limits.py` holds the limits on input, and `units.py` formats sizes and counts.
"""
