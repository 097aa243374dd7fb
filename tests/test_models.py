"""Admissibility, presets and model files."""

import json

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import CASES, REFERENCE, model_from, spec_of
from hypothesis import given
from hypothesis import strategies as st
from random_models import STRUCTURES, random_model

import jaxfwd
from jaxfwd import InputError


@pytest.mark.parametrize("name", ["levy", "bns", "state-dependent", "wishart"])
def test_presets_are_the_papers_examples(name):
    assert eqx.tree_equal(jaxfwd.preset(name), model_from(spec_of(f"paper-{name}")), rtol=1e-14, atol=1e-300)


@given(seed=st.integers(0, 10**6), structure=st.sampled_from(STRUCTURES), x64=st.booleans())
def test_saving_loses_no_bit_in_either_precision(tmp_path_factory, seed, structure, x64):
    spec, path = (random_model(np.random.default_rng(seed), *structure), tmp_path_factory.mktemp("model") / "m.json")
    with jax.enable_x64(x64):
        jaxfwd.save_model(model_from(spec), path)
    assert json.loads(path.read_text()) == spec | {"format": 3}


@pytest.mark.parametrize("name", CASES)
def test_format_1_files_open_whole(name, tmp_path):
    model = jaxfwd.load_model(REFERENCE / f"{name}.json")
    jaxfwd.save_model(model, tmp_path / "again.json")
    assert eqx.tree_equal(model, jaxfwd.load_model(tmp_path / "again.json"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_model_files_in_other_encodings(encoding, tmp_path):
    (tmp_path / "m.json").write_bytes(
        json.dumps(spec_of("period-jump"), indent=1).replace("\n", "\r\n").encode(encoding)
    )
    assert eqx.tree_equal(jaxfwd.load_model(tmp_path / "m.json"), model_from(spec_of("period-jump")))


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        (None, {"format": 4}, "format 4.*upgrade"),
        (None, {"format": "1"}, "format must hold numbers, without quotes"),
        (None, {"drift": "none"}, "drift must be"),
        (None, {"seasonality": [[1] * 12]}, "seasonality.*2 × 12"),
        ("covariance", {"leverge": [0, 0]}, "unknown key 'covariance.leverge'; did you mean 'leverage'"),
        ("covariance", {"kind": "heston"}, "covariance.kind"),
        ("covariance", {"initial": [[1, 2], [2, 1]]}, "covariance.initial must be positive semidefinite"),
        ("covariance", {"initial": [[1, 0.1], [0.2, 1]]}, "initial must be symmetric"),
        ("covariance", {"initial": [[1, 0], [0]]}, "rectangular"),
        ("covariance", {"initial": np.eye(33).tolist()}, "from 1 to 32"),
        ("covariance", {"diffusion": None}, "covariance.diffusion is missing"),
        ("covariance", {"leverage": [0.8, 0.8]}, "leverage must have length at most 1"),
        ("covariance", {"degrees": 0.5}, "degrees must be at least N − 1"),
        ("covariance", {"degrees": "2"}, "without quotes"),
        ("covariance", {"degrees": float("nan")}, "finite"),
        ("loadings", {"decay": [-1, 1]}, "loadings.decay must not be negative"),
    ],
)
def test_bad_model_files_are_refused_by_name(part, change, message):
    spec = spec_of("wishart-2-exponential")
    (spec[part] if part else spec).update(change)
    with pytest.raises(InputError, match=rf"model\.json: .*{message}"):
        model_from(spec)


def test_a_failed_save_keeps_the_old_file(tmp_path):
    model, path = jaxfwd.preset("wishart"), tmp_path / "m.json"
    jaxfwd.save_model(model, path)
    with pytest.raises(InputError, match="semidefinite"):
        jaxfwd.save_model(eqx.tree_at(lambda m: m.covariance.initial, model, -np.eye(5)), path)
    assert eqx.tree_equal(jaxfwd.load_model(path), model) and len(list(tmp_path.iterdir())) == 1
