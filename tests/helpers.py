import io
import json
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr

import jaxfwd
from jaxfwd.cli.main import main

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
COMMAND = [sys.executable, "-m", "jaxfwd"]
CASES = sorted(path.stem for path in REFERENCE.glob("*.json"))


def approx(expected, **tolerances):
    return pytest.approx(jax.tree.map(float, expected), **tolerances)


def case(name):
    """A reference case's model, options and table."""
    path = REFERENCE / f"{name}.csv"
    return jaxfwd.load_model(path.with_suffix(".json")), jaxfwd.read_options(path), pl.read_csv(path)


def spec_of(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def model_from(spec):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "model.json").write_text(json.dumps(spec))
        return jaxfwd.load_model(path)


def constant_model(covariance, level, amplitude, decay):
    loadings = jaxfwd.ExponentialLoadings(level, amplitude, decay)
    return jaxfwd.Model(loadings, jaxfwd.JumpCovariance(covariance, np.zeros_like(covariance)))


def black_call(forward, strike, deviation):
    distance = np.log(forward / strike) / deviation
    return forward * ndtr(distance + deviation / 2) - strike * ndtr(distance - deviation / 2)


def run(capsys, *arguments):
    """The exit status, standard output and standard error of a command."""
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


def table(text):
    return pl.read_csv(io.StringIO(text), infer_schema_length=None)


def saved(folder, text, name="quotes.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def as_process(*arguments, **environment):
    """A command in a process of its own, with these changes to the environment."""
    given = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run([*COMMAND, *map(str, arguments)], env=given, capture_output=True, text=True)


def guide_commands(heading):
    """The arguments of each command in one part of the guide."""
    part = (ROOT / "docs" / "guide.md").read_text(encoding="utf-8").split(f"## {heading}\n")[1].split("\n## ")[0]
    return [line.split()[1:] for line in part.splitlines() if line.startswith("    jaxfwd ")]


def refinery_model():
    """The one that made the synthetic case."""
    return runpy.run_path(ROOT / "calibration" / "make_cases.py")["refinery_model"]()
