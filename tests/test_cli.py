import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from emulant import load
from emulant.cli import main
from helpers import runs
from numpy.testing import assert_allclose


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = runs(80)
    pd.DataFrame({"a": X[:, 0], "y": y, "b": X[:, 1]}).to_csv("runs.csv", index=False)
    (tmp_path / "new.csv").write_text("b,a\n0.5,0.25\n0.1,0.75\n")
    assert main(["fit", "runs.csv", "--target", "y", "-o", "model.emu"]) == 0


def test_fit_then_predict():
    output = subprocess.check_output([sys.executable, "-m", "emulant", "predict", "model.emu", "new.csv"], text=True)
    assert output.startswith("b,a,y_mean,y_std,y_lower,y_upper\n")
    table = pd.read_csv(io.StringIO(output))
    prediction = load("model.emu").predict_distribution(table)
    assert_allclose(table.y_mean, np.sin(4 * table.a) + table.b**2, atol=1e-3)
    assert_allclose(table.iloc[:, 2:].T, [prediction.mean, prediction.std, *prediction.interval(0.95)], rtol=1e-12)
    assert main(["predict", "model.emu", "new.csv", "-o", "out.csv"]) == 0
    with open("out.csv") as written:
        assert written.read() == output


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit runs.csv --target z -o other.emu", "'z'"),
        ("fit absent.csv --target y -o other.emu", "absent.csv"),
        ("fit runs.csv --target y -o runs.csv", "also an input"),
        ("predict runs.csv new.csv", "not an emulant model file"),
    ],
)
def test_mistakes_get_a_message(command, message, capsys):
    assert main(command.split()) == 1
    assert message in capsys.readouterr().err
