"""Time robust confidence sets through `jg.IV` beside an ivmodels loop, and the his2008 study."""

import subprocess
import sys
from functools import partial

import numpy as np
from ivmodels import tests as peer
from ivmodels.confidence_set import ConfidenceSet
from linear import draw
from timing import describe_machine, race, timed, verdict

import jaxgmm as jg

PEERS = {
    "ar": (partial(peer.inverse_anderson_rubin_test, critical_values="f"), 500, 50),
    "k": (peer.inverse_lagrange_multiplier_test, 50, 500),
    "clr": (peer.inverse_conditional_likelihood_ratio_test, 50, 500),
}


def ours(method, y, x, z):
    return jg.IV(y, x, z).confidence_set(method).intervals


def loop_over(invert):
    def ivmodels_loop(y, x, z):
        sets = (invert(c, b[:, None], a) for a, b, c in zip(y, x, z, strict=True))
        return [
            (s if hasattr(s, "boundaries") else ConfidenceSet.from_quadric(s)).boundaries
            for s in sets
        ]

    return ivmodels_loop


def same_ends(theirs, answer):
    """Every end of theirs is one of ours. Their K search can miss a narrow piece."""
    for pieces, own in zip(theirs, answer, strict=True):
        ends = np.asarray(pieces, float).ravel()
        assert np.isnan(ends).all() == np.isnan(own).all()
        assert all(np.isclose(end, own, rtol=0, atol=1e-5).any() for end in ends[~np.isnan(ends)])


def main():
    describe_machine("ivmodels")
    data = draw(10_000, 8)
    for method, (invert, count, target) in PEERS.items():
        rival = (loop_over(invert), count, target)
        race(f"{method.upper()} set", partial(ours, method), data, [rival], same_ends)
    command = [sys.executable, "-m", "jaxgmm", "reproduce", "his2008"]
    seconds, _ = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    print(f"All of his2008: {seconds:.0f} s (target 60: {verdict(seconds < 60)})")


if __name__ == "__main__":
    main()
