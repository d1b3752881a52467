import json
import subprocess

import numpy as np
import pytest

from cluster.job.config import Job
from compound import ModelError

NORMAL = {"family": "normal", "mean": 1, "sd": 0.1}
MU, SIGMA, MEAN = "a.severity.mu", "a.severity.sigma", "a.frequency.mean"


def grid(**axes):
    return {"sweep": {"grid": axes}}


def draws(parameters=None, **more):
    return {"sweep": {"draws": {"count": 10, "parameters": parameters or {MU: NORMAL}, **more}}}


def steps(parameter, count):
    return {"parameter": parameter, "values": {"start": 1, "stop": 2, "count": count}}


THREE = {MU: NORMAL, SIGMA: NORMAL, MEAN: NORMAL}
REFUSALS = [
    ({"level": [0.9]}, "level", "did you mean 'levels'"),
    ({"levels": [0.9, 99.9]}, "levels.1", "write 0.999"),
    ({"levels": []}, "levels", "at least one"),
    ({"levels": [0.9, 0.9]}, "levels", "differ"),
    ({"method": "panjr"}, "method", "did you mean 'panjer'"),
    ({"tolerance": 2}, "tolerance", "below 1"),
    ({"cdf_points": -1}, "cdf_points", "at least 2"),
    ({"cdf_points": 10**9}, "cdf_points", "limit is 100,000"),
    ({"allocate": "yes"}, "allocate", "true or false"),
    ({"cells": [{}] * 100_001}, "cells", "limit is 100,000"),
    ({"group_by": ["lines"]}, "group_by.0", "did you mean 'line'"),
    ({"group_by": ["line"]}, "cells.1.labels", "needs the label 'line'"),
    ({"sweep": {}}, "sweep.grid", "give a grid"),
    (grid(s={"parameter": "a.severity.sigm", "values": [1]}), "sweep.grid.s.parameter", f"did you mean '{SIGMA}'"),
    (grid(s={"parameter": "*.severity.xi", "values": [1]}), "sweep.grid.s.parameter", "unknown parameter"),
    (grid(s={"parameter": SIGMA}), "sweep.grid.s.values", "either values or factors"),
    (grid(s={"parameter": SIGMA, "values": []}), "sweep.grid.s.values", "at least one"),
    (grid(s={"parameter": SIGMA, "values": [1, "x"]}), "sweep.grid.s.values.1", "must be a number"),
    (grid(s={"parameter": SIGMA, "values": [1, 2, 1]}), "sweep.grid.s.values.2", "repeats 1"),
    (grid(s={"parameter": SIGMA, "values": [1, 0]}), "sweep.grid.s.values.1", "sigma must be above 0, not 0"),
    (grid(s={"parameter": "*.frequency.mean", "factors": [-1, 1]}), "sweep.grid.s.factors.0", "0 or more"),
    (grid(s={"parameter": SIGMA, "start": 1, "stop": -1, "count": 10**6}), "sweep.grid.s.values", "above 0"),
    (grid(s={"parameter": SIGMA, "values": [2, -1]}, m=steps(MU, 3)), "sweep.grid.s.values.1", "s = -1, m = 1"),
    (grid(s=steps(SIGMA, 2), t=steps("*.severity.sigma", 2)), "sweep.grid.t.parameter", "another entry sets"),
    (grid(s=steps(SIGMA, 10**5), m=steps(MU, 10**5)), "sweep", "limit is 100,000,000"),
    (grid(s=steps(SIGMA, 10**30)), "sweep.grid.s.values.count", "limit is 100,000,000"),
    (grid(s=steps(SIGMA, 10**8)) | {"cdf_points": 1000}, "sweep", "numbers to store"),
    (grid(level=steps(SIGMA, 2)), "sweep.grid.level", "the store's own 'level'"),
    (grid(var=steps(SIGMA, 2)), "sweep.grid.var", "the store's own 'VaR'"),
    (grid(line=steps(SIGMA, 2)), "sweep.grid.line", "the label 'line'"),
    (grid(**{"../up": steps(SIGMA, 2)}), "sweep.grid.../up", "none of /"),
    (draws(count=0), "sweep.draws.count", "at least 1"),
    (draws(count=None), "sweep.draws.count", "required"),
    (draws(count=10**12), "sweep.draws.count", "limit"),
    (draws({"a.mu": NORMAL}), "sweep.draws.parameters.a.mu", "unknown parameter"),
    (draws({MU: NORMAL | {"sd": -1}}), f"sweep.draws.parameters.{MU}.sd", "0 or more"),
    (draws({MU: {"family": "gamma", "mean": 1}}), f"sweep.draws.parameters.{MU}.mean", "or shape and scale"),
    (draws({MU: {"family": "beta", "mean": 0.5, "sd": 0.6}}), f"sweep.draws.parameters.{MU}.sd", "below 0.5"),
    (draws(correlations=[[MU, SIGMA, 0.5]]), "sweep.draws.correlations.0.1", "unknown drawn parameter"),
    (draws(THREE, correlations=[[MU, SIGMA, 1.5]]), "sweep.draws.correlations.0.2", "from -1 to 1"),
    (draws(THREE, correlations=[[MU, SIGMA, 0.9], [MU, MEAN, 0.9]]), "sweep.draws.correlations", "semi-definite"),
    ({"sweep": {"draws": {"samples": {MU: [1, np.nan]}}}}, f"sweep.draws.samples.{MU}.1", "finite"),
    ({"sweep": {"draws": {"samples": {MU: [1, 2], MEAN: [1]}}}}, "sweep.draws.samples", "one length"),
    ({"sweep": {"draws": {"count": 3, "samples": {MU: [1, 2]}}}}, "sweep.draws.count", "at most the 2"),
]


@pytest.fixture
def config(kit):
    return {"cells": [kit.cell("a", labels={"line": "retail"}), kit.cell("b")]}


@pytest.mark.parametrize(
    ("change", "place", "words"), REFUSALS, ids=[f"{place}-{j}" for j, (_, place, _) in enumerate(REFUSALS)]
)
def test_bad_input_is_refused_at_its_place(config, change, place, words):
    with pytest.raises(ModelError) as refusal:
        Job.from_dict(config | change)
    assert ".".join(map(str, refusal.value.place)) == place
    assert words in refusal.value.reason


@pytest.mark.parametrize("label", ["cell", "run", "ES", "a/b", "_run", "", "event type"])
def test_a_label_cannot_take_a_name_of_the_store(kit, label):
    with pytest.raises(ModelError) as refusal:
        Job.from_dict({"cells": [kit.cell("a", labels={label: "x"})]})
    assert refusal.value.place == ("cells", 0, "labels", label)


def test_a_grid_point_is_refused_when_only_the_combination_is_invalid(kit):
    cell = kit.cell("a") | {"frequency": {"family": "negative_binomial", "mean": 2, "variance": 10}}
    mean, variance = {"parameter": MEAN, "values": [2, 8]}, {"parameter": "a.frequency.variance", "values": [5, 10]}
    with pytest.raises(ModelError, match=r"at m = 8, v = 5, frequency\.variance must be above the mean"):
        Job.from_dict({"cells": [cell]} | grid(m=mean, v=variance))


def test_a_correlation_on_the_grid_is_checked_against_the_number_of_cells(kit):
    config = {"cells": list(map(kit.cell, "abc")), "dependence": {"model": "gaussian_copula", "correlation": 0.2}}
    with pytest.raises(ModelError, match=r"at rho = -0\.9.*at least -0\.5"):
        Job.from_dict(config | grid(rho={"parameter": "dependence.correlation", "values": [0.1, -0.9, 0.5]}))


def test_a_whole_number_is_not_drawn_from_a_continuous_law(kit):
    cell = kit.cell("a") | {"frequency": {"family": "fixed", "n": 3}}
    with pytest.raises(ModelError, match="whole number"):
        Job.from_dict({"cells": [cell]} | draws({"a.frequency.n": NORMAL}))


@pytest.mark.parametrize("samples", [False, True])
def test_the_resolved_config_is_the_same_job(kit, samples):
    config = kit.sweep(10, name="night", currency="EUR", tolerance="1e-5")
    config["sweep"]["grid"]["stress"] = {
        "parameter": "*.frequency.mean",
        "factors": {"start": 1, "stop": 2, "count": 3},
    }
    if samples:
        config["sweep"]["draws"] = {"count": 2, "samples": {"fraud.severity.mu": np.array([0.1, 1 / 3, 5])}}
    job = Job.from_dict(config)
    again = Job.from_dict(json.loads(job.config_text("unused")))
    assert (again.config_hash, again.size) == (job.config_hash, job.size)
    assert job.size.dimensions == {"sigma": 2, "stress": 3, "draw": 2 if samples else 10}


def test_the_hash_follows_the_results_and_not_the_spelling(config):
    def digest(change):
        return Job.from_dict(config | change).config_hash

    assert digest({}) == digest({"levels": ["0.999"], "method": {"name": "auto"}, "cdf_points": 256})
    many = np.linspace(0, 1, 200_000)
    different = [
        {},
        {"levels": [0.99]},
        draws(),
        draws(seed=1),
        grid(s=steps(SIGMA, 2), m=steps(MU, 2)),
        grid(m=steps(MU, 2), s=steps(SIGMA, 2)),
        {"sweep": {"draws": {"samples": {MU: many}}}},
        {"sweep": {"draws": {"samples": {MU: np.where(np.arange(200_000) == 123_456, 0.5, many)}}}},
    ]
    assert len(set(map(digest, different))) == len(different)


def test_checking_a_job_imports_nothing_heavy(kit):
    script = (
        "import json, sys; from cluster.job.config import Job; Job.from_dict(json.loads(sys.argv[1])).size;"
        "print([name for name in ('dask', 'zarr', 'xarray', 'scipy.stats') if name in sys.modules])"
    )
    with kit.python("-c", script, json.dumps(kit.sweep()), stdout=subprocess.PIPE) as process:
        assert process.stdout.read() == "[]\n"
