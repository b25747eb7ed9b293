"""An accelerator's plan, carried out by the CPU. Nothing here runs on a GPU."""

import re
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm as jg
from jaxgmm import kernels as k
from jaxgmm.engine import compilation, devices, plan
from jaxgmm.engine.batches import chunking_for, run_batch
from jaxgmm.engine.chunking import Chunking
from jaxgmm.engine.chunks import Member
from jaxgmm.engine.plan import Plan
from jaxgmm.simulation import job

pytestmark = pytest.mark.usefixtures("accelerator")
NO_ROOM = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 17179869184 bytes."


class Compiled(NamedTuple):
    block: int
    lowered: str


@pytest.fixture
def programs(monkeypatch):
    """A list that gets each program that is compiled, none being found ready."""
    seen, compiled = [], compilation._compiled

    def noting(draft, device):
        found = compiled(draft, device)
        seen.append(Compiled(draft.block, draft.lower().as_text()))
        return found

    monkeypatch.setattr(compilation, "_compiled", noting)
    monkeypatch.setattr(compilation, "_kept", lambda key, device, build: build())
    return seen


@pytest.fixture
def room_for(monkeypatch):
    """Makes the device run out of memory on chunks above a size, when it compiles or runs them."""

    def limit(members, when):
        find = plan.program

        class Tight:
            def __init__(self, run):
                self.out_info = run.out_info

            def __call__(self, *arguments):
                raise jax.errors.JaxRuntimeError(NO_ROOM)

        def tight(*arguments):
            found = find(*arguments)
            if len(jax.tree.leaves(found.run.out_info)[0]) <= members:
                return found
            if when == "compiling":
                raise jax.errors.JaxRuntimeError(NO_ROOM)
            return found._replace(run=Tight(found.run))

        monkeypatch.setattr(plan, "program", tight)

    return limit


def study(key, *, n=60):
    model = jg.designs.LinearIV(n, jnp.full(4, 0.2), beta=1.0, rho=0.5).model(key)
    return {
        "liml": model.fit("liml").against(1.0),
        "after": model.select().model.fit().against(1.0),
        "j": model.fit().j_test.rejects(),
        "tests": {name: model.test(1.0, name).p_value for name in ("ar", "k", "clr")},
        "sets": {name: model.confidence_set(name).against(1.0) for name in ("ar", "clr")},
    }


def cheap(key):
    return {"value": jax.random.normal(key)}


@pytest.mark.slow
def test_a_usual_study_compiles_once_and_has_the_same_draws(programs, monkeypatch):
    theirs = jg.sweep(study, {"n": [60, 5000]}, 2000)
    assert len(programs) == 1
    monkeypatch.setattr(devices, "has_accelerator", lambda: False)
    ours = jg.sweep(study, {"n": [60, 5000]}, 2000)
    for name in set(ours.to_frame()["output"]):
        assert_allclose(theirs.draws(name), ours.draws(name), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("count", [4096, 3000, 2049])
def test_a_large_batch_goes_to_the_device_without_a_copy_on_the_host(count, monkeypatch):
    data, sent, members = np.arange(count * 500.0).reshape(count, 500), [], plan.whole_members
    monkeypatch.setattr(plan, "whole_members", lambda *a: sent.append(members(*a)) or sent[-1])
    assert_array_equal(run_batch(jnp.max, (data,), (count,)), data[:, -1])
    assert len(sent) > 1 and all(np.shares_memory(chunk, data) for chunk in sent)


class Card(NamedTuple):
    platform: str = "gpu"

    def memory_stats(self):
        return None


def test_one_data_set_stays_on_the_host_unless_it_is_large_or_a_device_was_chosen(monkeypatch):
    monkeypatch.setattr(devices, "in_use", lambda: [Card()])
    assert devices.for_one_data_set(10**5, is_batch=False).platform == "cpu"
    assert devices.for_one_data_set(10**8, is_batch=False) == Card()
    assert devices.for_one_data_set(10**5, is_batch=True) == Card()
    with jax.default_device("cpu"):  # which stands for the card here
        assert devices.for_one_data_set(10**5, is_batch=False) == Card()


def test_a_card_that_does_not_report_its_memory_is_named(monkeypatch, caplog):
    monkeypatch.setattr(devices, "in_use", lambda: [Card("another")])
    assert devices.device_memory() == 2**31 and "does not report its memory" in caplog.text


@pytest.mark.parametrize("when", ["compiling", "running"])
def test_a_lack_of_memory_halves_the_chunk_and_changes_no_result(when, room_for, draw):
    data = draw((300,), n=30, q=2)
    fit, draws = jg.IV(*data).fit(), jg.sweep(cheap, replications=1000).draws("value")
    room_for(130, when)
    assert_allclose(jg.IV(*data).fit().params, fit.params, rtol=1e-12)
    assert_allclose(jg.sweep(cheap, replications=1000).draws("value"), draws, rtol=1e-14)
    summary = jg.sweep(cheap, replications=1000, keep_draws=False).to_frame()
    assert_allclose(summary[["mean", "median"]].iloc[0], [draws.mean(), np.median(draws)])


@pytest.mark.parametrize("when", ["compiling", "running"])
def test_no_room_for_one_member_is_an_error_that_says_so(when, room_for):
    room_for(0, when)
    with pytest.raises(MemoryError, match="no room for even one"):
        jg.sweep(cheap, replications=4)


def test_the_runtime_s_own_lack_of_memory_is_recognised_and_no_other_error():
    with pytest.raises(Exception, match="memory") as caught:
        jnp.zeros((2**30, 2**17)).block_until_ready()
    assert devices.is_out_of_memory(caught.value)
    assert not devices.is_out_of_memory(jax.errors.JaxRuntimeError("INTERNAL: a fault"))


def test_a_chunk_is_bounded_by_the_memory_and_by_the_task(monkeypatch, programs):
    def chunk(numbers, chunking):
        member = jax.ShapeDtypeStruct((numbers,), float)
        return Plan(Member(lambda own, _: own.sum(), member, ()), chunking).chunk

    assert chunk(10, Chunking(300)) == 300
    assert chunk(10, Chunking(10**9, task=5000)) == 5000
    for memory in (2**28, 2**33):
        monkeypatch.setattr(devices, "device_memory", lambda memory=memory: memory)
        assert memory / 100 < 8 * 10**5 * chunk(10**5, Chunking(10**9)) < memory / 10
    monkeypatch.setattr(job, "_TASK_BYTES", 800)
    jg.sweep(cheap, replications=1000)
    assert programs[-1].block == 100


def test_second_tries_go_together(programs):
    assert chunking_for((50_000,), np.arange(3000)).count == 4096

    def collinear(key):
        z, u = jax.random.normal(key, (2, 20, 2))
        z = z.at[:, 1].set(z[:, 0] + 1e-4 * z[:, 1])
        return {"b": jg.IV(u[:, 0], z[:, 0] + u[:, 1], z).fit().params[0]}

    kept = jg.sweep(collinear, replications=3000)
    assert [program.block for program in programs] == [3000, 4096]
    tallied = jg.sweep(collinear, replications=3000, keep_draws=False)
    assert_allclose(
        tallied.to_frame()[["mean", "sd", "q95"]], kept.to_frame()[["mean", "sd", "q95"]]
    )


def test_shared_arguments_are_sent_once(monkeypatch):
    sent, put = [], jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda a, device: sent.append(a) or put(a, device))
    table, members = np.arange(1000.0), np.arange(100)
    with jax.enable_x64():
        one = Member(lambda j, table: table[j], members[0], table)
    own = Plan(one, Chunking(100, chunk=10))
    assert_array_equal(own.call(members, table, 0, 100), members)
    assert len(sent) == 1
    assert_array_equal(own.call(members, -table, 0, 100), -members)


def test_every_product_asks_for_the_highest_precision_in_every_thread(programs, draw, room_for):
    def robust(key, *, n):
        rows = jg.designs.LinearIV(n, jnp.ones(8)).rows(key)
        return {"b": k.linear_fit(k.prepare(rows)).params, "own": rows.z.T @ rows.z}

    data, texts = draw((3,), q=8), []
    with jax.default_matmul_precision("bfloat16"):
        own = jax.jit(lambda *d: jg.IV(*d, dtype="float32").fit().params)
        texts.append(own.lower(*data).as_text())
    jg.IV(*data, dtype="float32").fit()
    jg.IV(*(a[0] for a in data), cov="robust", dtype="float32").fit()
    room_for(2, "running")  # so that a worker compiles again
    caller = threading.Thread(
        target=jg.sweep, args=(robust, {"n": [40]}, 4), kwargs={"dtype": "float32"}
    )
    caller.start()
    caller.join()
    assert [program.block for program in programs[-2:]] == [4, 2]
    for text in texts + [program.lowered for program in programs]:
        products = re.findall(r"stablehlo.dot_general.*", text)
        assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
