"""The only module that reads JAX's traced programs, whose layout JAX does not promise to keep.

It does the three things for which JAX documents no way: it finds the arrays that a function
captures, makes one program of several that differ in their constants, and finds a key that is used
twice. docs/architecture.md has what each gains. `tests/engine/test_jaxprs.py` fails if JAX changes.
"""

import copy
import itertools
import math
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params
from jax.stages import Traced

from jaxgmm.errors import warn

Jaxpr = Any  # with its constants or without, which some versions of JAX make two classes
Atom = Var | Literal

_CALLS = ("jit", "custom_jvp_call", "custom_vjp_call")  # no derivative is taken after this module
_CONTROL = ("cond", "while", "scan")
_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__))
)

_copies: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()  # from `freeze`, by their id


@contextmanager
def unless_unreadable(consequence: str) -> Iterator[None]:
    """Warn, and go on after the block, if this version of JAX lays its programs out otherwise."""
    try:
        yield
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        warn(
            f"jaxgmm cannot read a program of JAX {jax.__version__} ({error!r}), so {consequence}. "
            "A newer jaxgmm or an older JAX may mend that."
        )


def _parts(value: object) -> tuple[object, ...]:
    return value if isinstance(value, tuple) else (value,)


def _inner(equation: JaxprEqn) -> list[Jaxpr]:
    """The programs that an operation holds, by their parameters' names: a loop's body is first."""
    if not any(jaxprs_in_params(equation.params)):
        return []
    values = (equation.params[name] for name in sorted(equation.params))
    return [part for value in values for part in _parts(value) if hasattr(part, "eqns")]


def _held(program: Jaxpr) -> dict[Var, Any]:
    return dict(zip(program.constvars, getattr(program, "consts", ()), strict=True))


def _within(program: Jaxpr, seen: set[int]) -> Iterator[Jaxpr]:
    """A program and those inside it, each once."""
    seen.add(id(program))
    yield program
    for inner in itertools.chain.from_iterable(map(_inner, program.eqns)):
        if id(inner) not in seen:
            yield from _within(inner, seen)


def _kind(atom: Atom) -> Any:
    """The shape and the dtype of a variable."""
    return atom.aval


def _scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are fixed, and how many are carried. The rest lose an axis."""
    (body,) = _inner(equation)
    inputs, carried = (
        sum(_kind(a).ndim == _kind(b).ndim for a, b in zip(*pair, strict=True))
        for pair in ((equation.invars, body.invars), (equation.outvars, body.outvars))
    )
    return inputs - carried, carried


def _is_key(atom: Atom) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), jax.dtypes.prng_key)


def _is_our_function(value: object) -> bool:
    """Whether this is a rule or a reduction of the package's, which does what its trace shows."""
    return callable(value) and getattr(value, "__module__", "").startswith("jaxgmm.")


def on_host(value: object) -> np.ndarray:
    """The numbers in a constant, which may hold random keys."""
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.asarray(value)


# The arrays that a function captures


def closure_converted(function: Callable[..., Any], *kinds: object) -> tuple[Callable, list[Any]]:
    """A function as it is now, with the arrays that it captures as a first argument, and those.

    `jax.closure_convert` does this only for arrays that have a derivative. Random keys are given
    as their numbers, so that they can pass through NumPy.
    """
    program, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*kinds)
    tree, held = jax.tree.structure(shapes), _held(program)
    kinds_of_keys = {j: jax.random.key_impl(held[v]) for j, v in enumerate(held) if _is_key(v)}

    def converted(captured: list[Array], *arguments: object) -> Any:
        constants = list(captured)
        for j, kind in kinds_of_keys.items():
            constants[j] = jax.random.wrap_key_data(constants[j], impl=kind)
        found = jax.core.eval_jaxpr(program.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(tree, found)

    return converted, [jax.random.key_data(a) if _is_key(v) else a for v, a in held.items()]


def captured_arrays(traced: Traced) -> list[np.ndarray]:
    """The arrays in a program, at any depth. A recent JAX leaves large ones out of its text."""
    found: dict[int, object] = {}
    for program in _within(traced.jaxpr, set()):
        atoms = (atom for equation in program.eqns for atom in equation.invars)
        values = [*_held(program).values(), *(a.val for a in atoms if isinstance(a, Literal))]
        found |= {id(value): value for value in values if getattr(value, "shape", ())}
    return list(map(on_host, found.values()))


def freeze(traced: Traced) -> Traced:
    """The program with its own copies of NumPy's arrays. JAX holds the user's, which may change."""
    copies: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # the original keeps its id in use
    for program in _within(traced.jaxpr, set()):
        for j, array in enumerate(getattr(program, "consts", ())):
            if isinstance(array, np.ndarray) and _copies.get(id(array)) is not array:
                if id(array) not in copies:
                    copies[id(array)] = array, copy.deepcopy(array)
                own = program.consts[j] = copies[id(array)][1]
                _copies[id(own)] = own
    return traced


def has_foreign_batching(traced: Traced) -> bool:
    """Whether `vmap` would run a rule of the user's, which the lowered text does not show."""
    return any(
        not _is_our_function(equation.params["rule"])
        for program in _within(traced.jaxpr, set())
        for equation in program.eqns
        if equation.primitive.name == "custom_vmap_call"
    )


# One program for several that differ in their constants


class Outlines:
    """Numbers programs, so that those with the same number differ at most in their constants."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._read: dict[tuple[int, bool], tuple[Jaxpr, int]] = {}

    def of(self, traced: Traced, exact: bool = False) -> Hashable:
        """A program's outline. If it is `exact`, the constants count too."""
        return self._number(traced.jaxpr, exact), traced.in_tree, traced.out_tree

    def _number(self, program: Jaxpr, exact: bool) -> int:
        if (id(program), exact) not in self._read:
            made = (variable for equation in program.eqns for variable in equation.outvars)
            places = {v: j for j, v in enumerate([*program.constvars, *program.invars, *made])}

            def spelt(value: object) -> bytes | None:
                return on_host(value).tobytes() if exact else None

            def read(atoms: Sequence[Atom]) -> Iterator[Hashable]:
                return (
                    (a.aval, spelt(a.val)) if isinstance(a, Literal) else places[a] for a in atoms
                )

            steps = [(self._operation(step, exact), *read(step.invars)) for step in program.eqns]
            kinds, held = (v.aval for v in places), map(spelt, _held(program).values())
            whole = tuple(map(tuple, (kinds, held, steps, read(program.outvars))))
            number = self._numbers.setdefault(whole, len(self._numbers))
            self._read[id(program), exact] = program, number  # which keeps its id in use
        return self._read[id(program), exact][1]

    def _operation(self, equation: JaxprEqn, exact: bool) -> Hashable:
        name, inner = equation.primitive.name, _inner(equation)
        exact |= name not in _CALLS + _CONTROL  # its programs cannot be rebuilt
        settings = [
            (key, *(part for part in _parts(value) if not hasattr(part, "eqns")))
            for key, value in equation.params.items()
            if name not in _CALLS and not _is_our_function(value)
        ]
        return equation.primitive, *settings, *(self._number(each, exact) for each in inner)


def exact_outline(traced: Traced) -> Hashable:
    """A value that two programs share only if they are the same. It holds neither of them."""
    outlines = Outlines()
    return outlines.of(traced, exact=True), tuple(outlines._numbers)


class Family:
    """Programs with the same outline, as one function.

    The constants that differ become arguments. Those that agree stay, so that XLA can fold them.
    """

    def __init__(self, traces: Sequence[Traced]) -> None:
        self._programs = [traced.jaxpr for traced in traces]
        self._slots = {slot: j for j, slot in enumerate(dict.fromkeys(_gaps(self._programs)))}
        # For each program, its own values of the arguments.
        self.constants = [[slot.values[j] for slot in self._slots] for j in range(len(traces))]

    def __call__(self, constants: Sequence[Array], *inputs: Array) -> Sequence[Array]:
        """The outputs of the program that has these `constants`."""
        return _evaluate(self._programs, dict(zip(self._slots, constants, strict=True)), *inputs)


class _Constant:
    """What stands at one place in each program of a family."""

    def __init__(self, atom: Atom, values: Sequence[object]) -> None:
        dtype = getattr(atom.aval, "dtype", None)
        self.values = [np.asarray(v, dtype) if isinstance(dtype, np.dtype) else v for v in values]
        self._content = atom.aval, tuple(on_host(value).tobytes() for value in self.values)
        self.differs = len(set(self._content[1])) > 1

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._content == other._content


def _gaps(programs: Sequence[Jaxpr]) -> Iterator[_Constant]:
    """The constants in which some programs differ, at any depth."""
    if all(program is programs[0] for program in programs):
        return
    held = zip(*(_held(program).values() for program in programs), strict=True)
    found = list(map(_Constant, programs[0].constvars, held))
    atoms = ([*(a for step in own.eqns for a in step.invars), *own.outvars] for own in programs)
    for same in zip(*atoms, strict=True):
        if isinstance(same[0], Literal):
            found.append(_Constant(same[0], [atom.val for atom in same]))
    yield from (constant for constant in found if constant.differs)
    for equations in zip(*(program.eqns for program in programs), strict=True):
        for inner in zip(*map(_inner, equations), strict=True):
            yield from _gaps(inner)


def _evaluate(programs: Sequence[Jaxpr], given: dict[_Constant, Array], *inputs: Array) -> list:
    """The first program's outputs, with `given` in the place of the constants that differ."""
    first = programs[0]
    if next(_gaps(programs), None) is None:
        return jax.core.eval_jaxpr(first.jaxpr, first.consts, *inputs)
    values = dict(zip(first.invars, inputs, strict=True))
    for variable, *held in zip(first.constvars, *(own.consts for own in programs), strict=True):
        values[variable] = given.get(_Constant(variable, held), held[0])

    def read(*same: Any) -> Array:
        if isinstance(same[0], Literal):
            return given.get(_Constant(same[0], [atom.val for atom in same]), same[0].val)
        return values[same[0]]

    for equations in zip(*(program.eqns for program in programs), strict=True):
        step, inner = equations[0], list(zip(*map(_inner, equations), strict=True))
        operands = list(map(read, *(equation.invars for equation in equations)))
        if any(next(_gaps(same), None) for same in inner):
            found = _rebuilt(step, [partial(_evaluate, same, given) for same in inner], operands)
        else:
            with step.ctx.manager:
                found = step.primitive.bind(
                    *operands, **step.primitive.get_bind_params(step.params)
                )
            found = found if step.primitive.multiple_results else [found]
        values.update(zip(step.outvars, found, strict=True))
    return list(map(read, *(program.outvars for program in programs)))


def _rebuilt(equation: JaxprEqn, inner: list[Any], inputs: list[Array]) -> Any:
    """The outputs of a call, a branch or a loop, with `inner` in the place of its programs."""
    name, params = equation.primitive.name, equation.params
    if name == "cond" and (platforms := params.get("branches_platforms")):
        pairs = zip(platforms, inner, strict=True)
        branches = {one: branch for several, branch in pairs for one in several or ["default"]}
        return jax.lax.platform_dependent(*inputs[1:], **branches)
    if name == "cond":
        return jax.lax.switch(inputs[0], inner, *inputs[1:])
    if name == "while":
        (body, test), first = inner, params["cond_nconsts"]
        second = first + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda state: test(*inputs[:first], *state)[0],
            lambda state: body(*inputs[first:second], *state),
            inputs[second:],
        )
    if name == "scan":
        fixed, carried = _scan_counts(equation)

        def step(state: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
            found = inner[0](*inputs[:fixed], *state, *items)
            return found[:carried], found[carried:]

        settings = {key: params[key] for key in ("length", "reverse", "unroll")}
        state, items = inputs[fixed : fixed + carried], inputs[fixed + carried :]
        state, stacked = jax.lax.scan(step, state, items, **settings)
        return [*state, *stacked]
    return inner[0](*inputs)


# A key that is used twice

_DRAWS = ("random_bits", "raw_bits", "random_gamma", "random_poisson")
_SAMPLERS = os.path.join(_LIBRARIES[0], "_src", "random")
REPEATED = "jaxgmm_repeats"  # names the scope of a function whose every call gets the same draws
_MOST_KEYS = 2**20  # of an array that is followed
_ODD = 0x2545F4914F6CDD1D
_ROUNDS = 3  # of a loop that are followed, besides the last of a scan


class Value(NamedTuple):
    """What is known of a variable without running its program.

    Equal labels mean equal values. Keys have a label each, and known whole numbers are their own
    labels. Any other array has one for all.
    """

    labels: np.ndarray | None  # None for keys that are not followed, such as clones
    keyed: bool = False  # it may depend on the program's first argument
    drawn: bool = False  # it may depend on a draw, from whatever key


def _mix(first: Any, second: Any) -> np.ndarray:
    """A label for each pair of labels."""
    with np.errstate(over="ignore"):
        mixed = np.asarray(first) * _ODD + second
        for _ in range(2):
            mixed = (mixed ^ ((mixed >> 32) & 0xFFFFFFFF)) * _ODD + 1
    return np.asarray(mixed)


def _for_each(label: Any, atom: Atom) -> np.ndarray | None:
    """A label for each element of a variable, from one for the whole."""
    shape = _kind(atom).shape
    if not shape:
        return np.asarray(label)
    if math.prod(shape) > _MOST_KEYS:
        return None
    return _mix(label, np.arange(math.prod(shape)).reshape(shape))


def _labelled(atom: Atom, label: int) -> np.ndarray | None:
    return _for_each(label, atom) if _is_key(atom) else np.asarray(label)


def _constant(atom: Atom, value: object) -> Value:
    array = on_host(value)
    is_whole = array.dtype.kind in "iu" and not _is_key(atom) and array.size <= _MOST_KEYS
    return Value(array.astype(np.int64) if is_whole else _labelled(atom, hash(array.tobytes())))


def _known_labels(equation: JaxprEqn, given: list[Any]) -> Sequence[np.ndarray | None] | None:
    """The labels of the keys or counters that an operation gives. None if it is not understood."""
    name, params, kind = equation.primitive.name, equation.params, _kind(equation.outvars[0])
    shape, is_whole = kind.shape, jax.dtypes.issubdtype(kind.dtype, np.integer)
    if name == "iota" and is_whole and math.prod(shape) <= _MOST_KEYS:
        return [np.indices(shape)[params["dimension"]]]
    if not given or any(
        a.shape != _kind(v).shape for a, v in zip(given, equation.invars, strict=True)
    ):
        return given if name == "random_wrap" and given[0].shape == shape else None
    first = given[0]
    if is_whole and name == "add":
        return [np.asarray(np.add(*given))]
    if is_whole and name == "convert_element_type" and _kind(equation.invars[0]).dtype.kind == "i":
        return given
    if not _is_key(equation.invars[0]):
        return None
    match name:
        case "random_fold_in":
            return [np.broadcast_to(_mix(*given), shape)]
        case "random_split" if math.prod(shape) <= _MOST_KEYS:
            places = np.arange(math.prod(params["shape"]))
            # With JAX's usual generator, `split(key)[j]` is the very key `fold_in(key, j)`.
            usual = jax.config.values["jax_threefry_partitionable"]
            return [_mix(first[..., None], places if usual else -1 - places).reshape(shape)]
        case "random_unwrap":
            return given
        case "squeeze" | "reshape" if params.get("dimensions") is None or name == "squeeze":
            return [first.reshape(shape)]
        case "slice":
            steps = params["strides"] or (1,) * first.ndim
            return [first[*map(slice, params["start_indices"], params["limit_indices"], steps)]]
        case "broadcast_in_dim":
            new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, tuple(new)), shape)]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "concatenate":
            return [np.concatenate(given, params["dimension"])]
        case "stack":
            return [np.stack(given, params["axis"])]
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(first, params["axis"], 0)]
    return None


def _is_sampler(equation: JaxprEqn) -> bool:
    """Whether this is one draw of `jax.random`. Some use their key twice inside, and rightly."""
    if equation.primitive.name != "jit" or not equation.invars or not _is_key(equation.invars[0]):
        return False
    return _SAMPLERS in _inner(equation)[0].jaxpr.debug_info.func_src_info


def _place(equation: JaxprEqn) -> str:
    """The file and the line of the user's code that made an operation, or ""."""
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(_LIBRARIES):
            return f"{os.path.basename(frame.file_name)}:{frame.line_num}"
    return ""


class KeyUses:
    """Follows the keys that come from a program's first argument. A draw or a split uses one up.

    What it does not understand gets new labels, so a repeat may be missed but is not invented.
    """

    def __init__(self, traced: Traced) -> None:
        self.reuse: tuple[str, str] | None = None  # the places of the first two uses of one key
        self._used: dict[int, tuple[JaxprEqn, bool]] = {}  # where, and whether in `REPEATED`
        self._in_repeated = False
        self._has_keys = cache(lambda program: _has_keys(program, self._has_keys))
        self._repeating = False  # whether a loop's body is being followed once more
        self._serial = itertools.count(_ODD)
        self._last_loop: JaxprEqn | None = None
        own = len(jax.tree.leaves(traced.args_info[0][0]))
        inputs = [Value(_labelled(v, id(v)), j < own) for j, v in enumerate(traced.jaxpr.invars)]
        self.outputs = self._program(traced.jaxpr, inputs, None)

    def _program(self, program: Jaxpr, inputs: list[Value], at: JaxprEqn | None) -> list[Value]:
        values = dict(zip(program.invars, inputs, strict=True))
        values |= {variable: _constant(variable, held) for variable, held in _held(program).items()}

        def read(atom: Atom) -> Value:
            return _constant(atom, atom.val) if isinstance(atom, Literal) else values[atom]

        outer = self._in_repeated
        for step in program.eqns:
            self._in_repeated = outer or REPEATED in str(step.source_info.name_stack)
            found = self._operation(step, list(map(read, step.invars)), at or step)
            values.update(zip(step.outvars, found, strict=True))
        self._in_repeated = outer
        return list(map(read, program.outvars))

    def _use(self, keys: Value, at: JaxprEqn) -> None:
        """Copies of one key in an array count once, as when the members of a `vmap` share it."""
        if keys.labels is None or not keys.keyed:
            return
        for label in np.unique(keys.labels).tolist():
            first, was_in_repeated = self._used.get(label, (None, False))
            if first is not None and not (was_in_repeated and self._in_repeated):
                self.reuse = self.reuse or (_place(first), _place(at))
            self._used[label] = at, self._in_repeated

    def _repeats_by_design(self, equation: JaxprEqn) -> bool:
        """Whether JAX itself uses a key again here.

        A gradient computes again what is under `jax.checkpoint`. One call of `binomial` leaves two
        loops on the same key, and keeps the result of one.
        """
        if equation.primitive.name != "while":
            return equation.params.get("differentiated", False)
        last, self._last_loop = self._last_loop or equation, equation
        return last is not equation and last.source_info.traceback is equation.source_info.traceback

    def _operation(self, equation: JaxprEqn, given: list[Value], at: JaxprEqn) -> list[Value]:
        name, inner = equation.primitive.name, _inner(equation)
        keyed, drawn = any(v.keyed for v in given), any(v.drawn for v in given)
        if name in _DRAWS or _is_sampler(equation) or name == "random_split":
            self._use(given[0], at)
            drawn |= name != "random_split"
        elif any(map(self._has_keys, inner)) and not self._repeats_by_design(equation):
            if name not in _CONTROL and len(inner) == 1 and len(inner[0].invars) == len(given):
                return self._program(inner[0], given, at)
            drawn |= any(value.drawn for value in self._control(equation, given, at))
        labels: list[Any] = [value.labels for value in given]
        found: Sequence[np.ndarray | None] | None = None
        if name == "random_split" and labels[0] is None:  # a clone's children are new keys
            found = [_labelled(equation.outvars[0], next(self._serial))]
        elif name == "random_clone" or any(each is None for each in labels):
            found = [None] * len(equation.outvars)
        elif equation.outvars and not inner:
            found = _known_labels(equation, labels)
        if found is None:
            whole = hash((name, *equation.params.values(), *(a.tobytes() for a in labels)))
            found = [_labelled(v, hash((whole, j))) for j, v in enumerate(equation.outvars)]
        return [Value(each, keyed or bool(equation.effects), drawn) for each in found]

    def _control(self, equation: JaxprEqn, given: list[Value], at: JaxprEqn) -> list[Value]:
        """Follow the branches of a choice, or some rounds of a loop. Returns all their outputs."""
        name, inner, params = equation.primitive.name, _inner(equation), equation.params
        outputs: list[Value] = []
        if name == "cond" and not self._repeating:  # another round may take another branch
            before, after = self._used, dict(self._used)
            for branch in inner:
                self._used = dict(before)
                outputs += self._program(branch, given[1:], at)
                after |= self._used
            self._used = after
        elif name in ("while", "scan"):
            rounds: Sequence[int] = range(2)  # of a `while`, which must be fit to run twice
            if name == "while":
                given, fixed = given[params["cond_nconsts"] :], params["body_nconsts"]
                carried = len(given) - fixed
            else:
                (fixed, carried), steps = _scan_counts(equation), range(params["length"])
                rounds = list(dict.fromkeys([*steps[:_ROUNDS], *steps[-1:]]))
            state, outer = given[fixed : fixed + carried], self._repeating
            scanned = list(zip(given, inner[0].invars, strict=True))[fixed + carried :]
            for step in rounds:
                items = [_item(value, variable, step) for value, variable in scanned]
                outputs = self._program(inner[0], [*given[:fixed], *state, *items], at)
                state, self._repeating = outputs[:carried], True
            self._repeating = outer
        return outputs


def _item(scanned: Value, variable: Var, step: int) -> Value:
    """What one round of a scan gets of an array."""
    if scanned.labels is None:
        return scanned
    if _is_key(variable) or scanned.labels.ndim:
        return scanned._replace(labels=scanned.labels[step, ...])
    return scanned._replace(labels=_mix(scanned.labels, step))


def _has_keys(program: Jaxpr, of_inner: Callable[[Jaxpr], bool]) -> bool:
    return any(map(_is_key, program.invars)) or any(
        any(map(_is_key, [*step.invars, *step.outvars])) or any(map(of_inner, _inner(step)))
        for step in program.eqns
    )
