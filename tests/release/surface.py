"""A description of the public interface, in JSON values. As a script, it prints it."""

import argparse
import dataclasses
import inspect
import json

import iadmmn_jax as ia
from iadmmn_jax.cli._arguments import parser


def parameters(function):
    described = []
    for p in inspect.signature(function).parameters.values():
        default = "required" if p.default is p.empty else repr(p.default)
        described.append([p.name, p.kind.name, default])
    return described


def members(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return sorted({name for name in (*dir(kind), *fields) if not name.startswith("_")})


def python_interface():
    signatures, attributes = {}, {}
    for prefix, module in (("", ia), ("prox.", ia.prox), ("problems.", ia.problems)):
        attributes[prefix.rstrip(".") or "iadmmn_jax"] = sorted(module.__all__)
        for name in module.__all__:
            item = getattr(module, name)
            if item is ia.Status or inspect.ismodule(item):
                continue
            if inspect.isclass(item):
                attributes[prefix + name] = members(item)
            if item not in (ia.Solution, ia.State, ia.Runs):  # results, which users do not build
                signatures[prefix + name] = parameters(item)
    for name in attributes["LogisticMF"]:
        if callable(method := getattr(ia.LogisticMF, name, None)):
            signatures[f"LogisticMF.{name}"] = parameters(method)
    return signatures, attributes


def flags():
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    described = {}
    for command, grammar in {"": parser(), **commands.choices}.items():
        for action in grammar._actions:
            for flag in action.option_strings or [action.dest]:
                described[f"{command} {flag}".strip()] = {
                    "nargs": action.nargs,
                    "default": repr(action.default),
                    "choices": list(action.choices or ()),
                }
    return described


def surface():
    signatures, attributes = python_interface()
    statuses = {status.name: int(status) for status in ia.Status}
    return {
        "signatures": signatures,
        "attributes": attributes,
        "statuses": statuses,
        "flags": flags(),
    }


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in items.items()) + "\n}"
        for part, items in surface().items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
