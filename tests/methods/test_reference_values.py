"""Numbers from a separate float64 NumPy implementation of the paper's experiments."""

import functools

import numpy as np
import pytest
from helpers import ENGINES, data_file, slow_except
from numpy.testing import assert_allclose

import jaxagd as ja

pytestmark = pytest.mark.usefixtures("optimised")

RECORD = [1, 10, 100, 1000]
CONSTANTS = {
    "cycle": (4.0, -0.495),
    "simplex": (4.0, -0.35),
    "lasso": (9.982955140253488, 0.0971153051766443),
    "logistic": (2.495738785063372, 0.6686332646613454),
}
NOISELESS = {
    "cycle": {
        "gd": [0.1825, 0.057685343809789624, 0.014934650981896391, 0.0013923645922093164],
        "agd": [0.1825, 0.03965683182667101, 0.00032648913980137806, 1.6276458458808207e-07],
        "axgd": [0.1825, 0.0406499779373804, 0.00033034137456866564, 1.6855900530909906e-07],
        "agd_plus": [0.1825, 0.040016628292670275, 0.0003265179785423289, 1.6308992634161967e-07],
    },
    "simplex": {
        "gd": [
            0.15687557392102844,
            3.1368403759057806e-05,
            -5.551115123125783e-17,
            -5.551115123125783e-17,
        ],
        "agd": [0.15687557392102844, 2.4683053506668884e-07, -5.551115123125783e-17, 0.0],
        "axgd": [
            0.15687557392102844,
            0.006144761613948169,
            7.273112319461372e-05,
            7.462737359187344e-07,
        ],
        "agd_plus": [
            0.15687557392102844,
            0.0056105220648282605,
            6.709546231875585e-05,
            6.885346335305798e-07,
        ],
    },
    "lasso": {
        "gd": [
            0.0017709775209205636,
            0.0008991840545369001,
            0.0001977149884017232,
            1.6963237985612167e-05,
        ],
        "agd": [
            0.0017709775209205636,
            0.0006908262025367012,
            1.4098243001664512e-05,
            1.640567820482275e-10,
        ],
        "axgd": [
            0.0017709775209205636,
            0.0007025699873793451,
            2.959269988891955e-05,
            2.7299366284205817e-07,
        ],
        "agd_plus": [
            0.0017709775209205636,
            0.000695763622799786,
            2.953143154037219e-05,
            2.7244137890125586e-07,
        ],
    },
    "logistic": {
        "gd": [
            0.02003973511440682,
            0.016259105116897876,
            0.013013670695476764,
            0.008151521798513528,
        ],
        "agd": [
            0.02003973511440682,
            0.015294776062593662,
            0.0072805351218876435,
            1.4615753519020558e-05,
        ],
        "axgd": [
            0.02003973511440682,
            0.015353856298072954,
            0.007281972519615931,
            1.4619828521578171e-05,
        ],
        "agd_plus": [
            0.02003973511440682,
            0.015317423843481892,
            0.007281196407313173,
            1.4618091785156828e-05,
        ],
    },
}
# Median gaps of 1000 runs at step 1000, for a noise std of 1e-3 and 1e-1.
NOISY = [
    (ja.gd(), [0.0014, 0.0892]),
    (ja.agd_plus(), [8.27e-05, 0.828]),
    (ja.to_agd_plus(), [3.6e-05, 0.0268]),
    (ja.agd_plus(restarts=1), [5.95e-06, 0.0351]),
    (ja.agd_plus(restarts=2), [8.65e-06, 0.0291]),
    (ja.agd(restarts=2), [1.13e-05, 0.0901]),
    (ja.axgd(restarts=2), [1.1e-05, 0.0271]),
]


@functools.cache
def paper_problem(name):
    if name in ("cycle", "simplex"):
        return ja.problems.cycle(geometry=ja.geometry.simplex() if name == "simplex" else None)
    X, y = ja.data.eeg(data_file("epileptic_seizure.csv"))[:2]
    if name == "lasso":
        return ja.problems.least_squares(X, y, geometry=ja.geometry.l1_ball(1))
    return ja.problems.logistic(X, y)


@pytest.mark.parametrize(
    "name",
    [
        *slow_except(["cycle", "simplex", "lasso"], "cycle", "simplex"),
        pytest.param("logistic", marks=[pytest.mark.slow, pytest.mark.exhaustive]),
    ],
)
@pytest.mark.parametrize("engine", ENGINES)
def test_noiseless_gaps(name, engine):
    problem, methods = paper_problem(name), {m: getattr(ja, m)() for m in NOISELESS[name]}
    assert_allclose(
        (problem.smoothness, problem.optimal_value), CONSTANTS[name], rtol=0, atol=1e-12
    )
    result = ja.sweep(problem, methods, noise_levels=[0], runs=1, record=RECORD, engine=engine)
    assert_allclose(result.gap[:, 0, 0], list(NOISELESS[name].values()), rtol=0, atol=1e-12)


def noisy_sweep(method, engine):
    options = {"noise_levels": [1e-3, 1e-1], "runs": 200, "record": [], "engine": engine}
    return ja.sweep(paper_problem("cycle"), {"": method}, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "medians"), NOISY)
@pytest.mark.parametrize("engine", ENGINES)
def test_noisy_medians(method, medians, engine):
    result = noisy_sweep(method, engine)
    # The reference, good to about 2%, must lie within three standard errors of our median's rank.
    low, high = np.quantile(result.gap[0, :, :, -1], [0.394, 0.606], axis=1)
    assert np.all((low / 1.02 < medians) & (medians < high * 1.02))


def exact_mean_gap(accelerated, std, steps, n=100):
    """Each eigenmode's (y, v) is Gaussian, so its second moment follows a linear recursion."""
    laplacian = 2 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)
    spectrum, basis = np.linalg.eigh(laplacian)
    spectrum, start = spectrum[1:], (basis[0] - basis[-1])[1:] / spectrum[1:]
    moment = start[:, None, None] ** 2 * np.ones((2, 2))
    for k in range(1, steps + 1):
        a, share = ((k + 1) / 2, 2 * (k + 1) / (k * (k + 3))) if accelerated else (1, 1)
        query, kick = np.array([1 - share, share]), a / 4 * np.array([share, 1])
        step = np.array([query, [0, 1]]) - spectrum[:, None, None] * np.outer(kick, query)
        moment = step @ moment @ step.transpose(0, 2, 1) + std**2 * np.outer(kick, kick)
    return spectrum @ moment[:, 0, 0] / 2


@pytest.mark.parametrize("accelerated", [False, True], ids=["gd", "agd_plus"])
@pytest.mark.parametrize("engine", ENGINES)
def test_mean_error_matches_its_exact_expectation(accelerated, engine):
    result = noisy_sweep(ja.agd_plus() if accelerated else ja.gd(), engine)
    for std, gaps in zip(result.noise_levels, result.gap[0, :, :, -1], strict=True):
        standard_error = gaps.std() / len(gaps) ** 0.5
        assert abs(gaps.mean() - exact_mean_gap(accelerated, std, 1000)) < 3.5 * standard_error
