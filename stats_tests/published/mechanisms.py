"""Calls into other libraries, each of which claims ε = 1 unless it says otherwise.

`audit_faults.py` runs this file in a library's own environment, so it imports nothing of this
package. It answers each line of JSON with the outputs of that many runs, or with their error.
"""

import functools
import importlib.util
import json
import sys
import traceback
import warnings
from pathlib import Path


@functools.cache
def _opendp_laplace():
    import opendp.prelude as dp

    dp.enable_features("contrib")
    return dp.m.make_laplace(dp.vector_domain(dp.atom_domain(T=int)), dp.l1_distance(T=int), 4.0)


def integer_laplace(value, runs):
    """It claims ε = 1/4. Each entry of a vector gets noise of its own, and is a run."""
    return _opendp_laplace()([value] * runs)


def each_run(function):
    return lambda data, runs: [function(data) for _ in range(runs)]


@each_run
def float_laplace(value):
    from diffprivlib.mechanisms import Laplace

    return Laplace(epsilon=1, sensitivity=1).randomise(value)


@each_run
def snapping(value):
    from diffprivlib.mechanisms import Snapping

    return Snapping(epsilon=1, sensitivity=1, lower=-100, upper=100).randomise(value)


def _linear_regression(rows, low, intercept):
    from diffprivlib import BudgetAccountant
    from diffprivlib.models import LinearRegression

    model = LinearRegression(
        epsilon=1,
        bounds_X=(low, 1),
        bounds_y=(low, 1),
        fit_intercept=intercept,
        accountant=BudgetAccountant(),
    )
    model.fit([[x] for x, _ in rows], [y for _, y in rows])
    return [float(model.coef_[0]), float(model.intercept_)]


regression_from_zero = each_run(lambda rows: _linear_regression(rows, 0, False))
regression_around_zero = each_run(lambda rows: _linear_regression(rows, -1, False))
regression_with_intercept = each_run(lambda rows: _linear_regression(rows, -1, True))


@each_run
def logistic_regression(rows):
    from diffprivlib import BudgetAccountant
    from diffprivlib.models import LogisticRegression

    model = LogisticRegression(epsilon=1, data_norm=1, accountant=BudgetAccountant())
    return model.fit([[x] for x, _ in rows], [label for _, label in rows]).coef_.tolist()


@each_run
def median(values):
    from snsql.sql._mechanisms.approx_bounds import quantile

    return float(quantile(values, 0.5, 1, 0, 1))


@functools.cache
def _covariance_module():
    """Load the one file, since the rest of its package needs PyTorch."""
    path = Path(importlib.util.find_spec("snsynth").origin).with_name("models") / "dp_covariance.py"
    spec = importlib.util.spec_from_file_location("dp_covariance", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@each_run
def covariance(rows):
    import pandas as pd

    ranges = pd.DataFrame({"x": [0.0, 1.0], "y": [0.0, 1.0]})
    model = _covariance_module().DPcovariance(len(rows), ["x", "y"], ranges, 1.0)
    return list(map(float, model.release(pd.DataFrame(rows, columns=["x", "y"]))))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        name, data, runs = json.loads(line)
        try:
            answer = {"outputs": globals()[name](data, runs)}
        except Exception:
            answer = {"error": traceback.format_exc()}
        print(json.dumps(answer), flush=True)
