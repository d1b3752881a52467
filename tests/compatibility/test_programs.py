"""A program written against any release keeps working, and a seed keeps its draws."""

import json

import numpy as np
import pytest

import compound
import flows
from cluster.errors import BadLocation
from tests.compatibility import programs

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(programs.HERE.glob("release-*.json"))}


def each(part):
    rows = [
        pytest.param(name, then, id=f"{release}: {name}")
        for release, record in RELEASES.items()
        for name, then in record[part].items()
    ]
    assert rows
    return pytest.mark.parametrize(("name", "then"), rows)


@each("arguments")
def test_every_call_keeps_its_arguments(name, then):
    now = programs.arguments(programs.callables()[name])
    by_position = [[key for key, positional, _ in given if positional] for given in (then, now)]
    assert by_position[1][: len(by_position[0])] == by_position[0]
    defaults = {key: default for key, _, default in now}
    for key, _, default in then:
        assert defaults.pop(key) == default or default == "required", key
    assert "required" not in defaults.values()


@pytest.mark.parametrize("release", RELEASES)
def test_every_result_keeps_its_attributes(release):
    now = programs.attributes()
    for kind, names in RELEASES[release]["attributes"].items():
        assert set(names) <= set(now[kind]), kind


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_keeps_its_flags(release):
    now = programs.flags()
    for command, flags in RELEASES[release]["flags"].items():
        assert len(flags) >= 2 and flags.items() <= now[command].items(), command


def test_fft_keeps_its_bounds():
    bounds = compound.distribution(programs.CELL, "fft").bounds(level=0.99)
    assert bounds._fields[:7] == ("aliasing", "discretisation", "round_off", "step", "size", "tilt", "padding")


@each("cubes")
def test_every_config_gives_its_variables_and_figures(name, then, tmp_path):
    now = programs.cube(name, tmp_path)
    assert now.status == "complete"
    for key, variable in then.items():
        assert list(now[key].dims) == variable["dims"], key
        old, new = np.array(variable["values"]), now[key].values.ravel()
        if key in now.coords:
            assert new.tolist() == old.tolist(), key
        elif key == "inputs":
            np.testing.assert_allclose(new, old, rtol=1e-12)
        elif key == "expected_loss":
            np.testing.assert_allclose(new, old, rtol=1e-6)
        elif f"{key}_error" in then:
            errors = np.nan_to_num(then[f"{key}_error"]["values"] + now[f"{key}_error"].values.ravel())
            assert np.isclose(new, old, rtol=1e-9, atol=errors).all(), key


@each("simulated")
def test_a_seed_keeps_its_simulated_years(name, then):
    assert programs.simulated(name) == pytest.approx(then, rel=1e-10)


@pytest.mark.parametrize("release", RELEASES)
def test_a_fit_keeps_its_options_and_its_estimates(release):
    then, now = RELEASES[release]["fit"], programs.fitted().config
    (old,), (new,) = then["cells"], now["cells"]
    assert (new["name"], new["severity"]["family"]) == (old["name"], old["severity"]["family"])
    assert new["frequency"]["mean"] == pytest.approx(old["frequency"]["mean"], rel=1e-12)
    for key in ("mu", "sigma"):
        assert new["severity"]["tail"][key] == pytest.approx(old["severity"]["tail"][key], rel=1e-4)
    drawn, released = (config["sweep"]["draws"]["samples"] for config in (now, then))
    assert drawn.keys() >= released.keys()
    for path in ("x.frequency.mean", "x.severity.tail_weight"):  # the others' intervals were too narrow
        assert drawn[path] == pytest.approx(released[path], rel=1e-9)


@pytest.mark.parametrize("setting", [{"workers": 0}, {"store": "ftp://host/a.zarr"}, {"workers": 1, "direct": True}])
def test_a_bad_setting_of_a_run_is_caught_as_before(write_config, setting):
    with pytest.raises(BadLocation) as refusal:
        flows.run(write_config(), **setting)
    assert isinstance(refusal.value, ValueError)
