"""Programs that were written for a release keep working, and give the same numbers."""

import pickle
from functools import cache
from importlib import import_module
from types import SimpleNamespace

import cloudpickle
import pytest

import jaxgmm as jg
from jaxgmm import moved_classes
from tests.release import cases, interface, record

INTERFACE = [entry for entry in record.entries() if "interface" in entry]
NUMBERS = [entry for entry in record.entries() if "numbers" in entry]


def label(entry):
    return f"{entry['release']}-{entry['name']}"


def released(name):
    entry = next(entry for entry in record.entries() if entry["name"] == name)
    return entry.get("interface") or entry["numbers"]


def test_every_released_name_argument_attribute_and_flag_is_kept():
    found = [text for it in INTERFACE for text in interface.breaks(it["name"], it["interface"])]
    assert found == []


@cache
def numbers_of(name):
    return cases.plain(cases.CASES[name]())


@pytest.mark.parametrize("entry", NUMBERS, ids=label)
def test_seeded_programs_give_the_released_numbers(entry):
    current = numbers_of(entry["name"])
    assert list(cases.differences(entry["numbers"], current, entry["name"])) == []


@pytest.mark.parametrize("entry", NUMBERS, ids=label)
def test_results_that_a_release_pickled_open_whole(entry):
    stored = pickle.loads((record.FOLDER / f"{entry['release']}.pickle").read_bytes())
    result = stored[entry["name"]]
    assert list(cases.differences(entry["numbers"], cases.plain(result), entry["name"])) == []
    assert str(result)


def test_every_moved_class_is_found_under_its_old_name():
    for module, classes in moved_classes._MOVED.items():
        for name, place in classes.items():
            found = getattr(import_module(f"jaxgmm.{module}"), name)
            assert f"{found.__module__}.{found.__name__}" == f"jaxgmm.{place}"
    assert callable(jg.kernels.search)  # a stand-in does not hide the kernel of the same name


def test_the_stand_ins_do_not_hinder_cloudpickle():
    scope = {"__name__": "__main__", "k": jg.kernels}
    exec("def name(sample): return sample.gram and k.tsls.__name__", scope)
    assert pickle.loads(cloudpickle.dumps(scope["name"]))(SimpleNamespace(gram=1)) == "tsls"


def test_the_public_modules_can_be_imported():
    assert import_module("jaxgmm.errors").InputError is jg.InputError
    assert import_module("jaxgmm.kernels") is jg.kernels
    assert import_module("jaxgmm.designs") is jg.designs
    assert callable(import_module("jaxgmm.cli").main)


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (lambda path, keep_draws=True: None, "the argument folder is gone"),
        (lambda folder, *, keep_draws=True: None, "keep_draws is no longer at position 1"),
        (lambda folder, lazy=False, keep_draws=True: None, "no longer at position 1"),
        (lambda folder, keep_draws=False: None, "default of keep_draws was True"),
        (lambda folder, keep_draws=True, *, lazy: None, "lazy has no default"),
        (None, "load is gone"),
    ],
)
def test_the_guard_sees_a_changed_signature(load, message, monkeypatch):
    monkeypatch.setattr(jg, "load", load)
    assert message in "\n".join(interface.breaks("load", released("load")))


def test_the_guard_allows_a_new_option(monkeypatch):
    monkeypatch.setattr(jg, "load", lambda folder, keep_draws=True, *, lazy=False: None)
    assert interface.breaks("load", released("load")) == []


def test_the_guard_sees_a_changed_draw():
    old, new = released("keys_of_a_seed"), released("keys_of_a_seed")
    new["common"]["draw"][1][2] *= 1 + 1e-6
    (found,) = cases.differences(old, new, "")
    assert found.startswith("['common']['draw'][1][2] was")


@pytest.mark.parametrize("release", ["141178c", "1d665bd"])
def test_models_that_a_release_pickled_fit_as_they_did(release):
    for model, params in pickle.loads((record.FOLDER / f"{release}_models.pickle").read_bytes()):
        assert model.fit().params == pytest.approx(params, rel=1e-8)
