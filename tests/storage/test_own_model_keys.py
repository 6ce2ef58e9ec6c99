"""A researcher's own model is keyed by what its code computes."""

from pathlib import Path

import pytest

from aoi_jax.model.identity import system_key
from aoi_jax.sweep.policy_entries import user_classes
from tests import own_models
from tests.own_models import own
from tests.systems import run_command, system_of, write_config

SOURCE = Path(own_models.__file__).read_text().replace('return state["lag"]', "return price(state)")
SOURCE += '\nSCALE = 2\n\n\ndef price(state):\n    return SCALE * state["lag"]\n'


@pytest.mark.slow
def test_a_global_and_a_helper_count_but_a_comment_does_not(tmp_path):
    def key_of(source):
        (tmp_path / "mine.py").write_text(source)
        return system_key(system_of(own(user_classes([str(tmp_path / "mine.py")])["VersionAge"])))

    key = key_of(SOURCE)
    assert key_of(f"# A comment.\n{SOURCE}") == key
    assert key_of(SOURCE.replace("SCALE = 2", "SCALE = 3")) != key
    assert key_of(SOURCE.replace("SCALE *", "SCALE +")) != key


@pytest.mark.slow
def test_a_second_process_reuses_the_rows(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    settings = {"policies": ["psdpp"], "V": 1, "slots": 200, "replicas": 2}
    write_config(tmp_path / "my.yaml", own("VersionAge", system=settings))

    def stored_after_a_run():
        finished = run_command("my.yaml", "--models", "mine.py", "--no-plots", cwd=tmp_path)
        assert finished.returncode == 0, finished.stderr
        files = (tmp_path / "results/my/.aoi_jax/store").rglob("*.npz")
        return {file: file.stat().st_mtime_ns for file in files}

    first = stored_after_a_run()
    assert first
    assert stored_after_a_run() == first
