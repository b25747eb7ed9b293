"""Compile the GPU check's sweeps for a card that is not here, and count what the card would do.

It needs JAX's CUDA plugin and a CUDA folder, but no driver. docs/gpus.md has the command.
"""

import argparse
import math
import re
import time
from collections import Counter
from functools import cache
from pathlib import Path

import jax
from device_work import WORKLOADS
from jax.experimental.topologies import get_topology_desc

from jaxgmm.simulation.experiment.study import Streams, Study
from jaxgmm.simulation.job import Job

MEMBERS = 2**14
HEADER = (
    "| Workload | Launches | Of which in open loops | Open loops | Traffic of a replication "
    "| Its memory | Compiling |"
)
FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")
NAME = re.compile(r"%([\w.-]+)")
STEP = re.compile(r"^\s+(?:ROOT )?%?(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)$", re.MULTILINE)


def size(kinds):
    """The bytes of the arrays in a type, such as "(f64[8,2], pred[8])"."""
    arrays = re.findall(r"\b(?:[fsu](\d+)|pred)\[([\d,]*)\]", kinds)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, shape.split(","))))
        for bits, shape in arrays
    )


def counts(text):
    """The launches and bytes of a compiled program. An open loop counts with one round.

    A launch is taken to read each operand once, or only its slices if it takes nothing else.
    """
    bodies = dict(
        re.findall(r"^(?:ENTRY )?%?(\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    )

    def read_by(name):
        steps = [
            (own, size(kinds), how, given)
            for own, kinds, how, given, _ in STEP.findall(bodies[name])
        ]
        total = 0
        for parameter, whole, how, _ in steps:
            if how == "parameter":
                users = [step for step in steps if parameter in NAME.findall(step[3])]
                only_slices = all(step[2] in ("slice", "dynamic-slice") for step in users)
                total += min(whole, sum(step[1] for step in users)) if only_slices else whole
        return total

    @cache
    def of(name):
        found, steps = Counter(), STEP.findall(bodies[name])
        sizes = {own: size(kinds) for own, kinds, *_ in steps}
        for own, _, operation, operands, rest in steps:
            if operation in ("while", "conditional", "call"):
                inner = sum((of(each) for each in NAME.findall(rest)), Counter())
                rounds = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                if operation == "while" and not rounds:
                    inner["open"] += 1
                    inner["looped"] = inner["launches"]
                found.update({k: v * int(rounds[1] if rounds else 1) for k, v in inner.items()})
            elif operation not in FREE:
                read = sum(sizes[each] for each in NAME.findall(operands))
                if operation == "fusion":
                    read = read_by(NAME.findall(rest)[0])
                found.update(launches=1, bytes=sizes[own] + read)
        return found

    return of(re.search(r"^ENTRY %?(\S+)", text, re.MULTILINE)[1])


def compiled_for(device, experiment):
    job = Job(
        Study(experiment, Streams.checked(0, False, "float64")), None, MEMBERS, accelerator=True
    )
    sharding = jax.sharding.make_single_device_sharding(device)

    def replicate(member, shared):
        return job.study.replicate({}, job.effort, member, shared)[0]

    with job.tracing():
        chunk = jax.jit(jax.vmap(replicate, (0, None)), out_shardings=sharding)
        members = jax.ShapeDtypeStruct((MEMBERS,), "uint32")
        return chunk.lower(members, job.streams.arguments({})).compile()


def main():
    sweeps = [name for name, work in WORKLOADS.items() if work.experiment]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("card", type=Path, help="XLA's description of a card, as a .txtpb file")
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(sweeps)} (default: all)")
    parser.add_argument("--out", type=Path, help="a folder for the compiled programs' text")
    arguments = parser.parse_args()
    card = {"target_config": arguments.card.read_text(), "topology": "1x1x1"}
    device = get_topology_desc("card", "cuda", **card).devices[0]
    print(HEADER, "|---" * 7 + "|", sep="\n")
    for name in arguments.names or sweeps:
        began = time.process_time()
        program = compiled_for(device, WORKLOADS[name].experiment)
        seconds, found = time.process_time() - began, counts(text := program.as_text())
        if arguments.out:
            (arguments.out / f"{name}.txt").write_text(text)
        each = [found["bytes"], program.memory_analysis().temp_size_in_bytes]
        cells = [found["launches"], found["looped"], found["open"]]
        cells += [*(f"{own / MEMBERS / 1e3:,.1f} kB" for own in each), f"{seconds:.0f} s"]
        print(f"| {WORKLOADS[name].title} | {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
