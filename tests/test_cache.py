"""Compiled programs kept between runs."""

import functools
import os
import pickle
import shutil
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from helpers import ROOT, as_process, case, run

import jaxfwd
from jaxfwd.pricing.spread import prices as spread
from jaxfwd.pricing.spread import sensitivities as spread_sensitivities
from jaxfwd.runtime import bundles, cache, devices
from jaxfwd.runtime.naming import program_name

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def restored_cache(shared_programs):
    yield
    jaxfwd.enable_cache(shared_programs)


def test_a_second_run_builds_only_what_is_damaged(book_file, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFWD_CACHE", str(folder := tmp_path / "cache"))
    first = as_process("price", *book_file)
    kept = {path: path.stat().st_size for path in folder.glob("*jaxfwd_*")}
    script = "import sys; from jaxfwd.cli.main import main; sys.exit(main() or 'diffrax' in sys.modules)"
    subprocess.run([sys.executable, "-c", script, "price", *book_file], check=True, capture_output=True)
    assert set(folder.glob("*jaxfwd_*")) == set(kept)
    damaged = [path for path in kept if "deviation" in path.name]
    for path in damaged:
        path.write_bytes(path.read_bytes()[:100])
    again = as_process("price", *book_file)
    assert (again.returncode, again.stdout, again.stderr) == (0, first.stdout, "")
    assert len(damaged) == 2 and all(path.stat().st_size > size / 2 for path, size in kept.items())


def test_an_edit_is_never_served_by_a_stale_trace_and_compiles_only_what_it_changes(tmp_path):
    shutil.copytree(ROOT / "jaxfwd", source := tmp_path / "jaxfwd")
    script = """if True:
        import jaxfwd
        jaxfwd.enable_cache("cache")
        print(jaxfwd.correlation(jaxfwd.heston(0.04, 1, 0.05, 0.3, 0.2), [0.5])[0, 0])
    """

    def after_appending(name, text):
        """The correlation of a forward with itself, and the numbers of traces and of compiled programs."""
        (source / name).write_text((source / name).read_text(encoding="utf-8") + text, encoding="utf-8")
        printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
        return round(float(printed), 3), *(
            len([*tmp_path.glob(f"cache/{each}")]) for each in ("*.trace", "jit_jaxfwd*-cache")
        )

    assert after_appending("errors.py", "") == after_appending("io/units.py", "# An edit.\n") == (1, 1, 1)
    assert after_appending("models/curve_statistics.py", "# An edit.\n") == (1, 2, 1)
    assert after_appending("models/curve_statistics.py", "correlation_of = lambda each: 0 * each\n") == (0, 3, 2)


def test_functions_among_a_programs_constants_have_lasting_names():
    def name(constant):
        return program_name(spread.calls_of, (constant,), jax.devices()[0])

    rules = [spread.TO_INPUTS, spread_sensitivities._TO_FORWARDS, spread_sensitivities._TO_FORWARDS_AND_MODEL]
    assert len({name(rule) for rule in rules}) == 3 and not any(name(rule).has_user_code for rule in rules)
    original = spread.TO_INPUTS.rows
    elsewhere = functools.wraps(original)(lambda: None)
    assert name(spread.TO_INPUTS._replace(rows=elsewhere)) == name(spread.TO_INPUTS)
    assert all(name(spread.TO_INPUTS._replace(rows=each)).has_user_code for each in (name, jaxfwd.load_model))


def test_a_trace_is_for_the_platform_of_its_device_whichever_is_the_default(monkeypatch):
    cuda, cpu = mock.Mock(platform="gpu"), jax.devices("cpu")[0]
    monkeypatch.setattr(devices, "backends", lambda: {"cpu": cpu.client, "cuda": cuda.client})
    assert [*map(devices.platform_name, (cuda, cpu))] == ["cuda", "cpu"]


def test_jaxs_own_folder_outlives_that_of_jaxfwd(book_file, tmp_path):
    folders = {"JAXFWD_CACHE": tmp_path / "ours", "JAX_COMPILATION_CACHE_DIR": tmp_path / "theirs"}
    runs = [as_process("price", *book_file, **folders)]
    shutil.rmtree(tmp_path / "ours")
    runs += [as_process("price", *book_file, **folders) for _ in range(2)]
    assert [(each.returncode, each.stdout) for each in runs] == [(0, runs[0].stdout)] * 3
    assert list((tmp_path / "theirs").glob("jit_jaxfwd_*"))


def test_the_cache_does_not_change_what_a_seed_gives(book_file, capsys, restored_cache):
    arguments = ["price", *book_file, "--method", "mc", "--paths", "9000"]
    usual = run(capsys, *arguments)[1]
    cached = as_process(*arguments, JAX_THREEFRY_PARTITIONABLE=0).stdout
    cache.disable_cache()
    with jax.threefry_partitionable(False):
        assert run(capsys, *arguments, "--no-cache")[1] == cached != usual


@pytest.mark.parametrize("home", [RuntimeError("no home"), KeyError("no such user"), ["~/.cache"], ["/dev/null/cache"]])
def test_with_no_home_folder_there_is_no_cache(home, capsys, monkeypatch, restored_cache):
    monkeypatch.delenv("JAXFWD_CACHE")
    with mock.patch("platformdirs.user_cache_dir", side_effect=home):
        status, output, _ = run(capsys, "info")
    assert status == 0 and "cache: off" in output


def test_a_folder_that_others_can_write_to_is_not_used(caplog, tmp_path, restored_cache):
    tmp_path.chmod(0o777)
    assert jaxfwd.enable_cache(tmp_path) is None and jax.config.jax_compilation_cache_dir is None
    assert "others can write" in caplog.text
    tmp_path.chmod(0o700)
    assert jaxfwd.enable_cache(tmp_path) == tmp_path


def test_jaxs_own_folder_must_be_private_too(caplog, tmp_path, shared_programs, restored_cache):
    tmp_path.chmod(0o777)
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    assert jaxfwd.enable_cache() == shared_programs and jax.config.jax_compilation_cache_dir == str(shared_programs)
    assert f"{tmp_path}: others can write" in caplog.text


def test_the_least_recently_used_programs_go_first(monkeypatch, tmp_path):
    names = ["jaxfwd_old.trace", "notes.txt", "jit_jaxfwd_new-1-cache"]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(60))
        os.utime(tmp_path / name, (age, age))
    monkeypatch.setattr(cache, "_MAX_BYTES", 100)
    cache.evict(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == set(names[1:])


def test_a_kept_structure_is_the_same_one():
    bundle = bundles.bundled((case("marked-jump-2")[0], {"result": jaxfwd.Result(*np.zeros(3))}, None))
    structure = jax.tree.structure([bundle, jaxfwd.Result(*np.zeros(3))])
    assert jax.tree.structure(pickle.loads(pickle.dumps(bundles.outline(structure)))) == structure
