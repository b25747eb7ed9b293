"""The GPU check: jaxgmm's main workloads on the accelerator that JAX finds, beside the host's CPU.

It runs from a checkout, with jaxgmm's own dependencies. It writes its report as it goes, goes on
after a failure, and ends with status 1 if there was one. Where JAX finds no accelerator, the CPU
carries out an accelerator's plan.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # jaxgmm need not be installed

import device_runs as runs
import psutil
from device_work import WORKLOADS
from timing import figure, machine

GOAL = 50  # times the host's cores, for the first four workloads
LONGEST_STEP = 100  # seconds, so that a step that hangs leaves time for the others
HEADER = (
    "| Workload | Estimates that agree | Flags that agree | Compiling | And for the CPU "
    "| Replications a second | And on the CPU | Ratio | Peak memory |"
)


class Disagreement(Exception):
    """A step ran, and its answer is wrong."""


def require(condition, message):
    if not condition:
        raise Disagreement(message)


def judged(ours, theirs, dtype="float64"):
    """The two shares that agree, as text."""
    shares = runs.agreement(ours, theirs, dtype)
    estimates, flags = (f"{share:.2%}" for share in shares)
    is_enough = min(shares) >= runs.LEAST_AGREEMENT
    require(is_enough, f"only {estimates} of the estimates and {flags} of the flags agree")
    return estimates, flags


class Check:
    """The steps. This process never opens the device, so that each other one can have it whole."""

    def __init__(self, folder, scale, seconds, out):
        self.folder, self.scale, self.out = Path(folder), scale, out
        self.end, self.failures = time.monotonic() + seconds, []
        self.rehearse = False

    def say(self, *lines):
        text = "\n".join(lines)
        print(text, flush=True)
        if self.out is not None:
            with self.out.open("a") as file:
                print(text, file=file)

    def count(self, replications):
        return max(round(self.scale * replications), 64)

    @contextmanager
    def process(self, on_device):
        """A new process, as a function that starts a call there."""
        settings = on_device, on_device and self.rehearse, str(self.folder / "cache")
        with ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), runs.start, settings
        ) as pool:
            pid = pool.submit(os.getpid)
            try:
                yield pool.submit
            finally:  # it may be stuck in a call
                with suppress(psutil.Error, BrokenExecutor):
                    psutil.Process(pid.result()).kill()

    def wait(self, call):
        return call.result(max(min(self.end - time.monotonic(), LONGEST_STEP), 0))

    def attempt(self, title, step, layout):
        """Report what a step returns, or why it failed."""
        try:
            if time.monotonic() > self.end:
                raise TimeoutError("there was no time left to start it")
            self.say(layout.format(title, step()))
        except Exception as error:
            reason = " ".join(f"{type(error).__name__}: {error}".split())[:600]
            self.say(layout.format(title, f"FAILED. {reason.replace('|', '/')}"))
            self.failures.append(title)

    def machine(self):
        with self.process(on_device=True) as device:
            platform, kind, memory = self.wait(device(runs.description))
            text = self.wait(device(machine))
        self.rehearse = platform == "cpu"
        if self.rehearse:
            return (
                f"{text}. JAX finds no accelerator, so the CPU carries out an accelerator's plan."
            )
        require(memory, f"{kind} does not report its memory")
        return f"{text}. JAX may use {memory / 1e9:.0f} GB of the device."

    def workload(self, name):
        """Both sides compile at once, and are then timed in turn."""
        work = WORKLOADS[name]
        counts = (
            self.count(work.on_cpu if self.rehearse else work.on_device),
            self.count(work.on_cpu),
        )
        with self.process(on_device=True) as device, self.process(on_device=False) as cpu:
            sides = list(zip((device, cpu), counts, strict=True))
            ours, theirs = map(self.wait, [side(runs.first_run, name, n) for side, n in sides])
            (rate, peak), (cpu_rate, _) = (
                self.wait(side(runs.timed_run, name, n)) for side, n in sides
            )
        cells = [f"{ours.compiling:.1f} s", f"{theirs.compiling:.1f} s", figure(rate)]
        cells += [figure(cpu_rate), figure(rate / cpu_rate), f"{peak:.1f} GB"]
        try:
            require(not ours.notices, " ".join(ours.notices))
            return " | ".join([*judged(ours.answers, theirs.answers), *cells])
        except Disagreement as error:  # the times still say something
            raise Disagreement(f"{error}; the other columns are {', '.join(cells)}") from None

    def second_process(self, name, device, _):
        work = WORKLOADS[name]
        count = self.count(work.on_cpu if self.rehearse else work.on_device)
        found = self.wait(device(runs.first_run, name, count))
        require(not found.compilations, f"it compiled {found.compilations} programs")
        return f"It compiled nothing, and was ready in {found.compiling:.1f} s."

    def summaries(self, name, device, _):
        count = self.count(WORKLOADS[name].on_cpu)
        require(self.wait(device(runs.summaries_agree, name, count)), "they differ from the draws'")
        return "They are those of the draws."

    def checkpoint(self, name, device, cpu):
        count, folder = self.count(2**14), self.folder / "checkpoint"
        self.wait(cpu(runs.with_checkpoint, name, count // 2, folder))
        calls = device(runs.with_checkpoint, name, count, folder), cpu(runs.first_run, name, count)
        (ours, saved), theirs = map(self.wait, calls)
        require(saved == count // 2, f"it found {saved} of {count // 2} saved replications")
        judged(ours, theirs.answers)
        return "The device went on from the CPU's, to the draws of an unbroken run."

    def single_precision(self, name, device, cpu):
        calls = [side(runs.first_run, name, self.count(2**14), "float32") for side in (device, cpu)]
        ours, theirs = map(self.wait, calls)
        return "{} of the estimates and {} of the flags agree.".format(
            *judged(ours.answers, theirs.answers, "float32")
        )

    def one_data_set(self, rows, device, _):
        default, host, other = (figure(1e3 * s) for s in self.wait(device(runs.one_fit, rows)))
        return f"{default} ms by default, {host} ms on the host and {other} ms on the device."

    def run(self, names):
        self.say("# The GPU check", "")
        self.attempt("Machine", self.machine, "{}: {}\n")
        self.say(f"The goal is a ratio of {GOAL} for the first four.", "", HEADER, "|---" * 9 + "|")
        for name in names:
            self.attempt(WORKLOADS[name].title, partial(self.workload, name), "| {} | {} |")
        self.say("")
        steps = {}
        if name := next((name for name in names if WORKLOADS[name].experiment), None):
            steps["A second process"] = partial(self.second_process, name)
            steps["Summaries on the device"] = partial(self.summaries, name)
            steps["A checkpoint"] = partial(self.checkpoint, name)
            steps["float32"] = partial(self.single_precision, name)
        for rows in (1000, max(round(self.scale * 10**6), 2000)):
            steps[f"One fit of {rows:,} rows"] = partial(self.one_data_set, rows)
        while steps:  # after a failure, the rest get new processes
            before = len(self.failures)
            with self.process(on_device=True) as device, self.process(on_device=False) as cpu:
                while steps and len(self.failures) == before:
                    title = next(iter(steps))
                    self.attempt(title, partial(steps.pop(title), device, cpu), "- {}: {}")
        self.say("", f"Failed: {', '.join(self.failures)}." if self.failures else "All held.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help=f"some of {', '.join(WORKLOADS)} (default: all)")
    add("--scale", type=float, default=1, help="a factor on the replications")
    add("--seconds", type=float, default=345, help="after which no step goes on (default: 345)")
    add("--out", type=Path, help="a file to which the report is added too")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"unknown workloads: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        check = Check(folder, arguments.scale, arguments.seconds, arguments.out)
        check.run(arguments.names or list(WORKLOADS))
    sys.exit(bool(check.failures))


if __name__ == "__main__":
    main()
