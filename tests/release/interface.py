"""Describe the public interface, and say how it departs from a released description.

An entry is named by the way a user reaches it: `IV.fit` is a method, and `IV.fit().params` is an
attribute of what that returns. So a class may move or be renamed, as long as the way stays open.
"""

import argparse
import dataclasses
import enum
import functools
import inspect
import re
import typing
from collections import deque
from importlib import import_module

import jaxgmm
from jaxgmm.cli.arguments import parser

SUBMODULES = ("errors", "cli")
POSITIONAL = ("positional only", "positional or keyword")


class Attribute(typing.NamedTuple):
    """A field or a property."""

    annotation: object


def is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith("jaxgmm.")


def class_in(annotation):
    """The package's class that an annotation names, perhaps inside a union or a tuple."""
    if is_ours(annotation):
        return annotation
    return next(filter(None, map(class_in, typing.get_args(annotation))), None)


def returned_by(function):
    return typing.get_type_hints(function).get("return")


def members(owner):
    """The public members of a module or a class, by name."""
    if owner is jaxgmm:
        public = {name: getattr(owner, name) for name in owner.__all__}
        return public | {name: import_module(f"jaxgmm.{name}") for name in SUBMODULES}
    if owner is jaxgmm.cli:
        return {"main": owner.main}
    if inspect.ismodule(owner):
        classes = [name for name, value in vars(owner).items() if is_ours(value)]
        return {name: getattr(owner, name) for name in getattr(owner, "__all__", classes)}
    found = {}
    for base in filter(is_ours, reversed(owner.__mro__)):
        for name, value in vars(base).items():
            if isinstance(value, property):
                found[name] = Attribute(returned_by(value.fget))
            elif isinstance(value, functools.cached_property):
                found[name] = Attribute(returned_by(value.func))
            elif not name.startswith("_"):
                found[name] = getattr(owner, name)
    found |= {name: Attribute(hint) for name, hint in typing.get_type_hints(owner).items()}
    return {name: value for name, value in found.items() if not name.startswith("_")}


def resolve(path):
    """What a path leads to today, or None."""
    found = jaxgmm
    for step in re.findall(r"\w+|\(\)", path):
        if isinstance(found, Attribute):
            found = class_in(found.annotation)
        if found is None:
            return None
        found = class_in(returned_by(found)) if step == "()" else members(found).get(step)
    return found


def paths():
    """The shortest path to every public name, and to the members of every class within reach."""
    pending, seen = deque(members(jaxgmm).items()), set()
    while pending:
        path, value = pending.popleft()
        yield path
        if inspect.isroutine(value):
            value = class_in(returned_by(value))
            if value is not None:
                pending.append((f"{path}()", value))
            continue
        if isinstance(value, Attribute):
            value = class_in(value.annotation)
        if (inspect.ismodule(value) or is_ours(value)) and value not in seen:
            seen.add(value)
            pending.extend((f"{path}.{name}", member) for name, member in members(value).items())


def spelling(default):
    """A default as text. That of a dataclass stays the same when the class gains a field."""
    if not dataclasses.is_dataclass(default):
        return repr(default)
    changed = [f for f in dataclasses.fields(default) if getattr(default, f.name) != f.default]
    listed = ", ".join(f"{field.name}={getattr(default, field.name)!r}" for field in changed)
    return f"{type(default).__name__}({listed})"


def choices_in(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for part in typing.get_args(annotation) for choice in choices_in(part)]


def arguments_of(function):
    found = []
    for name, parameter in inspect.signature(function, eval_str=True).parameters.items():
        argument = {"name": name, "kind": parameter.kind.description.replace("-", " ")}
        if parameter.default is not parameter.empty:
            argument["default"] = spelling(parameter.default)
        if choices := choices_in(parameter.annotation):
            argument["choices"] = choices
        if name != "self":
            found.append(argument)
    return found


def describe(path):
    """What a program can rely on at a path, or None if nothing is there."""
    value = resolve(path)
    if value is None:
        return None
    if isinstance(value, enum.Enum):
        return {"kind": "constant", "value": value.value}
    if inspect.ismodule(value):
        return {"kind": "module"}
    if inspect.isroutine(value):
        return {"kind": "function", "arguments": arguments_of(value)}
    if isinstance(value, Attribute):
        found, owner = {"kind": "attribute"}, class_in(value.annotation)
    else:
        found, owner = {"kind": "class"}, value
        if issubclass(owner, Exception):
            found["bases"] = [base.__name__ for base in owner.__mro__[1:-1]]
        elif not path.endswith("()") and not issubclass(owner, enum.Enum):
            found["arguments"] = arguments_of(owner)
    if owner is not None:  # `paths` visits a class once, but two paths may part ways later
        found["attributes"] = sorted(members(owner))
    if hasattr(owner, "_fields"):  # a tuple can be unpacked, so it may not gain a field either
        found["fields"] = list(owner._fields)
    return found


def commands():
    """Each command's arguments, in the form of a function's."""
    (group,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, own in group.choices.items():
        arguments = []
        for action in own._actions:
            for name in action.option_strings or [action.dest]:
                kind = type(action).__name__.strip("_") if action.option_strings else POSITIONAL[0]
                argument = {"name": name, "kind": kind}
                if not action.required:
                    argument["default"] = repr(action.default)
                if action.choices:
                    argument["choices"] = list(action.choices)
                arguments.append(argument)
        found[f"jaxgmm {command}"] = {"kind": "command", "arguments": arguments}
    return found


def whole_interface():
    return {path: describe(path) for path in paths()} | commands()


def argument_breaks(released, current):
    """Arguments may be added after the released ones, with defaults, and may gain choices."""
    now = {argument["name"]: argument for argument in current}
    before, after = (
        [argument["name"] for argument in arguments if argument["kind"] in POSITIONAL]
        for arguments in (released, current)
    )
    for old in released:
        name = old["name"]
        if name not in now:
            yield f"the argument {name} is gone"
            continue
        new = now.pop(name)
        if name in before and (name not in after or after.index(name) != before.index(name)):
            yield f"{name} is no longer at position {before.index(name)}"
        if new["kind"] not in (old["kind"], "positional or keyword"):
            yield f"{name} was {old['kind']}, and is {new['kind']}"
        if "default" in old and old["default"] != new.get("default"):
            yield f"the default of {name} was {old['default']}, and is {new.get('default')}"
        for choice in old.get("choices", []):
            if choice not in new.get("choices", []):
                yield f"{name} has lost the choice {choice!r}"
    for name, new in now.items():
        if "default" not in new and not new["kind"].startswith("variadic"):
            yield f"the new argument {name} has no default"


def breaks(path, released):
    """The ways in which today's entry at a path would break a program written for a release."""
    current = commands().get(path) if released["kind"] == "command" else describe(path)
    if current is None:
        return [f"{path} is gone"]
    found = list(argument_breaks(released.get("arguments", []), current.get("arguments", [])))
    for key in ("kind", "value", "fields"):
        if key in released and released[key] != current.get(key):
            found.append(f"its {key} changed from {released[key]} to {current.get(key)}")
    for key in ("bases", "attributes"):
        if lost := [name for name in released.get(key, []) if name not in current.get(key, [])]:
            found.append(f"it has lost the {key} {', '.join(lost)}")
    return [f"{path}: {text}" for text in found]
