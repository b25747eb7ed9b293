"""Time each workload beside its baselines, check that the answers agree, and report the ratios."""

import argparse
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from baselines import release
from timing import apart, figure, machine, peak_gb, running_seconds, timed
from workloads import WORKLOADS, nearly_all_close

QUICK_COUNT = 8
HEADER = "| Workload | jaxgmm | Compilation | Peak memory | Baseline | Its time | Ratio |"


def check(work, answer):
    """Run each baseline once, which also compiles it, and compare its answers."""
    for rival in work.rivals:
        theirs = rival.function(*(a[: rival.count] for a in work.data))
        if rival.check:
            rival.check(theirs, answer[: rival.count])


def quick(name):
    """Only the answers, on a few data sets."""
    work = WORKLOADS[name][0](QUICK_COUNT)
    check(work, work.ours(*work.data))


def measure(name, rounds):
    """A row for each baseline, from medians of interleaved runs."""
    build, count = WORKLOADS[name]
    work = build(count)
    first, answer = timed(work.ours, *work.data)
    peak = peak_gb()
    check(work, answer)
    runs = {"ours": (partial(running_seconds, work.ours, *work.data), count)}
    for rival in work.rivals:
        part = (a[: rival.count] for a in work.data)
        runs[rival.name] = partial(running_seconds, rival.function, *part), rival.count
    with ExitStack() as stack:
        if work.is_released and release.is_at_hand():
            theirs, seconds = stack.enter_context(release.running(name))
            nearly_all_close(theirs, answer)
            runs[release.NAME] = seconds, count
        times = [[seconds() / size for seconds, size in runs.values()] for _ in range(rounds)]
    own, *others = np.median(times, axis=0)
    ours = (work.title, own, first - own * count, peak)
    return [(*ours, *rival) for rival in zip(list(runs)[1:], others, strict=True)]


def lines(rows):
    for j, (title, own, compiling, peak, name, other) in enumerate(rows):
        ours = [title, f"{figure(own * 1e6)} µs", f"{compiling:.1f} s", f"{peak:.1f} GB"]
        cells = [*([""] * 4 if j else ours), name, f"{figure(other * 1e6)} µs", figure(other / own)]
        yield f"| {' | '.join(cells)} |"


def chart(rows, caption, path):
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(9, 1.2 + 0.27 * len(rows)), layout="constrained")
    ax, ratios = drawing.subplots(), np.array([row[5] / row[1] for row in rows])
    labels = [f"{row[0]}: {row[4]}" for row in rows]
    ax.barh(labels, ratios - 1, left=1, color=np.where(ratios < 1, "#e0a070", "#7fb0d8"))
    for j, ratio in enumerate(ratios):
        ax.text(1.15 * max(ratio, 1), j, figure(ratio), va="center")
    ax.set(xscale="log", xlim=(0.1, 4 * ratios.max()), ylim=(len(rows) - 0.5, -0.5))
    ax.set_xlabel("baseline's time over jaxgmm's")
    ax.spines[["top", "right"]].set_visible(False)
    drawing.suptitle(caption, fontsize=7)
    drawing.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="only check the answers")
    parser.add_argument("--rounds", type=int, default=5, help="use more on a noisy machine")
    parser.add_argument("--out", type=Path, help="write comparison.md and comparison.png here")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"unknown workloads: {', '.join(unknown)}")
    names = arguments.names or list(WORKLOADS)
    if arguments.quick:
        for name in names:
            quick(name)
            print(f"{name}: the answers agree")
        return
    if not release.is_at_hand():
        print(f"{release.NAME} is left out, because this is not a clone with that commit.")
    caption = apart(machine, "scipy", "linearmodels", "ivmodels", "statsmodels", "numba")
    rows, text = [], [caption, "", HEADER, "|---" * 7 + "|"]
    print(*text, sep="\n", flush=True)
    for name in names:
        found = apart(measure, name, arguments.rounds)
        rows, text = rows + found, [*text, *lines(found)]
        print(*lines(found), sep="\n", flush=True)
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
        (arguments.out / "comparison.md").write_text("\n".join(text) + "\n", encoding="utf-8")
        chart(rows, caption, arguments.out / "comparison.png")


if __name__ == "__main__":
    main()
