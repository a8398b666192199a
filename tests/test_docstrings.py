"""The API reference is made from the docstrings, so each public name must describe its arguments."""

import importlib
import inspect
import re

import pytest

MODULES = [
    "irstorch",
    *(
        f"irstorch.{x}"
        for x in ("surfaces", "objectives", "stages", "layers", "evaluation", "training", "rl")
    ),
]
PUBLIC = {
    f"{module}.{name}": thing
    for module in MODULES
    for name in importlib.import_module(module).__all__
    if not inspect.ismodule(thing := getattr(importlib.import_module(module), name))
}


def undescribed(thing, title):
    """What the docstring of a function or a class leaves out."""
    text = inspect.cleandoc(thing.__doc__ or "")
    described = re.findall(r"^    \**(\w+): \S", text, re.M)
    own_arguments = not inspect.isclass(thing) or any(
        "__init__" in vars(kind) or "_fields" in vars(kind)
        for kind in thing.__mro__
        if kind.__module__.startswith("irstorch")
    )
    is_protocol = getattr(thing, "_is_protocol", False)
    arguments = inspect.signature(thing).parameters if own_arguments and not is_protocol else ()
    missing = [name for name in arguments if name not in ("self", "cls", *described)]
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation not in (None, "None"):
        missing += ["Returns"] * (not re.search(r"^(Returns|Yields):|^Return ", text, re.M))
    return [f"{title}: {name}" for name in missing + ["a docstring"] * (not text)]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_arguments_and_its_result(name):
    thing = PUBLIC[name]
    methods = vars(thing).items() if inspect.isclass(thing) else ()
    missing = undescribed(thing, name)
    for key, method in ((key, getattr(method, "__func__", method)) for key, method in methods):
        if inspect.isfunction(method) and not key.startswith("_") and method.__doc__:
            missing += undescribed(method, f"{name}.{key}")
    assert missing == []
