"""Print a pip constraints file that pins each dependency to the lowest version allowed.

The versions are the lower limits in pyproject.toml. The extras `cluster` and `rl` are included.
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["cluster"] + extras["rl"]:
    name, lowest_version = re.match(r"([\w.-]+)>=([\d.]+)", requirement).groups()
    print(f"{name}=={lowest_version}")
