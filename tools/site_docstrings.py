"""A Griffe extension that turns the docstrings' Sphinx roles into links of the site, or into plain code."""

import re
from typing import Any

import griffe

_ROLE = re.compile(r":(?:func|class|meth|attr|mod):`~?([\w.]+)`")


class Roles(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = _ROLE.sub(_reference, obj.docstring.value)


def _reference(role: re.Match[str]) -> str:
    """An optional reference is a link if the site has that name, and text otherwise."""
    target = role[1] if role[1].startswith("irstorch.") else f"irstorch.{role[1]}"
    return f'<autoref identifier="{target}" optional><code>{role[1]}</code></autoref>'
