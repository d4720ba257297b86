"""Lists the public interface of whichever `poafd` is imported. As a script, it prints a snapshot.

Each name maps to its parameters as [name, kind, default], or to None if it has no call of its own.
"""

import importlib
import inspect
import json
import pkgutil
import re

import numpy as np

import poafd

PROTOCOLS = {"__call__", "__getitem__", "__iter__", "__len__", "_repr_html_"}
# What the estimators owe to scikit-learn's base classes.
INHERITED = {"get_params", "set_params", "set_fit_request", "score", "set_output", "transform"}
INHERITED |= {"fit_transform", "inverse_transform", "get_support", "get_feature_names_out"}
X, Y = np.vander(np.linspace(-1, 1, 12), 3), np.arange(12.0) ** 2


def is_public(name):
    return not any(part.startswith("_") for part in name.split("."))


def parameters(function):
    listed = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        listed.append([name, parameter.kind.name, default])
        if unpacked := re.fullmatch(r"Unpack\[(\w+)\]", str(parameter.annotation)):
            options = function.__globals__[unpacked[1]].__annotations__
            listed += [[option, "OPTION", "optional"] for option in options]
    return listed


def members(cls):
    """Of those from another library only the names count: its parameters vary with its version."""
    yield from ((name, None) for name in INHERITED if hasattr(cls, name))
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.partition(".")[0] == "poafd":
            found |= dict.fromkeys(inspect.get_annotations(base)) | vars(base)
    for name in found:
        # scikit-learn writes `set_*_request` into each subclass.
        if (is_public(name) or name in PROTOCOLS) and not name.endswith("_request"):
            value = getattr(cls, name, None)
            yield name, parameters(value) if inspect.isroutine(value) else None


def entries(name, value):
    yield name, parameters(value) if inspect.isfunction(value) else None
    if inspect.isclass(value):
        if inspect.isfunction(value.__init__):
            yield f"{name}.__init__", parameters(value.__init__)
        yield from ((f"{name}.{member}", listed) for member, listed in members(value))


def returned():
    """Objects whose class has no public name, or whose attributes appear when they are made."""
    steps = []
    summary = poafd.solve(X, Y, progress=steps.append).summary()
    yield from {"summary()": summary, "summary()[0]": summary[0], "progress": steps[0]}.items()
    moves = poafd.stepwise(X, Y).moves
    sizes, terms = (
        poafd.best_subsets(X, Y).summary(),
        poafd.min_norm(X, Y, covariance=True).summary(),
    )
    yield from {"moves[0]": moves[0], "sizes": sizes, "sizes[0]": sizes[0]}.items()
    yield from {"coefficients": terms, "coefficients[0]": terms[0]}.items()
    for name in ("POAFDRegressor", "POAFDRegressorCV", "POAFDSelector"):
        yield f"{name}.fit()", getattr(poafd.estimators, name)().fit(X, Y)


def interface():
    found = {}
    modules = [module.name for module in pkgutil.walk_packages(poafd.__path__, "poafd.")]
    for module in map(importlib.import_module, ["poafd", *filter(is_public, modules)]):
        found[module.__name__] = None
        for name in module.__all__:
            found.update(entries(f"{module.__name__}.{name}", getattr(module, name)))
    for name, value in returned():
        own = dict.fromkeys(filter(is_public, getattr(value, "__dict__", ())))
        found |= {f"{name}.{k}": v for k, v in (own | dict(members(type(value)))).items()}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(interface().items()))
    print("{\n" + ",\n".join(lines) + "\n}")
