"""Find a key that a traced program uses twice. To use a key is to draw from it or to split it.

Only keys that come from the replication's count. `fold_in` uses nothing up, and a key that has been
through `jax.random.clone` may be used at will.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxgmm.simulation.randomness.labels import DRAWS, Value, constant, is_key, outputs_of, unknown

_ROUNDS = 3  # of a loop that are followed, beside its last
_JAX = f"{Path(jax.__file__).parent}{os.sep}"
_LIBRARIES = (_JAX, f"{Path(__file__).parents[2]}{os.sep}")
_SAMPLERS = os.path.join(_JAX, "_src", "random")
_CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


class Reuse(NamedTuple):
    """Where in the user's code a key is used, and where again. A place may be "", if unknown."""

    first: str
    second: str


class _Context(NamedTuple):
    """Where an operation stands."""

    outermost: JaxprEqn  # the operation of the experiment itself that holds it
    transforms: tuple[str, ...]  # such as "vmap", under which it was traced


def _place(equation: JaxprEqn) -> str:
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(_LIBRARIES):
            return f"{Path(frame.file_name).name}:{frame.line_num}"
    return ""


def _in_samplers(program: ClosedJaxpr) -> bool:
    return _SAMPLERS in program.jaxpr.debug_info.func_src_info


def _is_sampler(equation: JaxprEqn) -> bool:
    """Whether this is one draw of `jax.random`. Some use their key twice inside, and rightly."""
    if equation.primitive.name == "jit":
        return _in_samplers(equation.params["jaxpr"])
    return equation.primitive.name in DRAWS


def _scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's arguments are constant, and how many are carried."""
    if "ft_in" in equation.params:  # newer versions of JAX
        constants, carried, _ = equation.params["ft_in"].unpack()
        return len(constants), len(carried)
    return equation.params["num_consts"], equation.params["num_carry"]


class _Walk:
    """Follows a program's keys through its calls, branches and loops."""

    def __init__(self) -> None:
        self.reuse: Reuse | None = None
        self._used: dict[int, JaxprEqn] = {}
        self._with_keys: dict[Jaxpr, bool] = {}
        self._sampling_loop: JaxprEqn | None = None

    def program(
        self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[Value], outer: _Context | None
    ) -> list[Value]:
        """The values of a program's outputs."""
        jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, held in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            values[variable] = constant(variable, held)

        def read(atom: Var | Literal) -> Value:
            return constant(atom, atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            own = tuple(entry.name for entry in equation.source_info.name_stack.stack)
            context = outer or _Context(equation, ())
            context = context._replace(transforms=context.transforms + own)
            found = self._operation(equation, [read(atom) for atom in equation.invars], context)
            values.update(zip(equation.outvars, found, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _has_keys(self, jaxpr: Jaxpr) -> bool:
        if jaxpr not in self._with_keys:
            self._with_keys[jaxpr] = any(map(is_key, jaxpr.invars)) or any(
                any(map(is_key, equation.outvars))
                or any(map(self._has_keys, jaxprs_in_params(equation.params)))
                for equation in jaxpr.eqns
            )
        return self._with_keys[jaxpr]

    def _repeats_by_design(self, equation: JaxprEqn) -> bool:
        """Whether JAX itself uses a key again here.

        A gradient recomputes what is under `jax.checkpoint`. One call of `binomial` leaves two
        loops on the same key, and keeps the result of one.
        """
        if equation.primitive.name == "while" and _in_samplers(equation.params["body_jaxpr"]):
            last, call = self._sampling_loop or equation, equation.source_info.traceback
            if last is not equation and last.source_info.traceback is call:
                return True
            self._sampling_loop = equation
        return equation.params.get("differentiated", False)

    def _operation(self, equation: JaxprEqn, inputs: list[Value], at: _Context) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name == "random_clone":
            return [unknown(equation.outvars[0], keyed=False)]
        if name == "random_split":
            self._use(inputs[0], at, shared=False)
        elif _is_sampler(equation) and equation.invars and is_key(equation.invars[0]):
            # `vmap` leaves a draw from one key unbatched, and hands it to every member. Under
            # `jacfwd`, which is `vmap` of `jvp`, that is as it should be.
            mapped = "vmap" in at.transforms and "jvp" not in at.transforms
            self._use(inputs[0], at, shared=mapped)
        elif any(map(self._has_keys, jaxprs_in_params(params))):
            if self.reuse is not None or self._repeats_by_design(equation):
                return outputs_of(equation, inputs)
            if name in _CALLS:
                inner = next(params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in params)
                return self.program(inner, inputs, at)
            if name == "cond":
                return self._branches(equation, inputs, at)
            if name == "scan":  # which may be how a `vmap` is carried out, one key at a time
                return self._scan(equation, inputs, at._replace(transforms=()))
            if name == "while":
                self._while(equation, inputs, at._replace(transforms=()))
        return outputs_of(equation, inputs)

    def _use(self, keys: Value, at: _Context, shared: bool) -> None:
        if self.reuse is not None or keys.labels is None or not keys.keyed:
            return
        for label in keys.labels.ravel().tolist():
            if label in self._used or (shared and keys.labels.ndim == 0):
                first = self._used.get(label, at.outermost)
                self.reuse = Reuse(_place(first), _place(at.outermost))
                return
            self._used[label] = at.outermost

    def _branches(self, equation: JaxprEqn, inputs: list[Value], at: _Context) -> list[Value]:
        """Only one branch runs, so each may use the same key."""
        (index, *operands), branches = inputs, equation.params["branches"]
        if index.exact and index.labels is not None:
            return self.program(branches[int(index.labels)], operands, at)
        before, after = self._used, dict(self._used)
        for branch in branches:
            self._used = dict(before)
            self.program(branch, operands, at)
            after |= self._used
        self._used = after
        return outputs_of(equation, inputs)

    def _scan(self, equation: JaxprEqn, inputs: list[Value], at: _Context) -> list[Value]:
        (fixed, carried), params = _scan_counts(equation), equation.params
        carry, scanned = inputs[fixed : fixed + carried], inputs[fixed + carried :]
        steps = range(params["length"])[:: -1 if params["reverse"] else 1]
        followed = steps if len(steps) <= _ROUNDS + 1 else [*steps[:_ROUNDS], None, steps[-1]]
        for step in followed:
            if step is None:  # the rounds that are passed over
                carry = outputs_of(equation, inputs)[:carried]
                continue
            rows = [
                x if x.labels is None else x._replace(labels=x.labels[step, ...]) for x in scanned
            ]
            carry = self.program(params["jaxpr"], [*inputs[:fixed], *carry, *rows], at)[:carried]
        return [*carry, *outputs_of(equation, inputs)[carried:]]

    def _while(self, equation: JaxprEqn, inputs: list[Value], at: _Context) -> None:
        """How often the body runs is not known, so it must be fit to run twice."""
        start = equation.params["cond_nconsts"]
        stop = start + equation.params["body_nconsts"]
        carry = inputs[stop:]
        for _ in range(2):
            carry = self.program(equation.params["body_jaxpr"], [*inputs[start:stop], *carry], at)


def reused_key(program: ClosedJaxpr) -> Reuse | None:
    """The first reuse in a program whose first argument is the replication's index."""
    walk = _Walk()
    walk.program(program, [unknown(v, j == 0) for j, v in enumerate(program.jaxpr.invars)], None)
    return walk.reuse
