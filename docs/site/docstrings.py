"""Fits this project's docstrings to Griffe, the parser that mkdocstrings uses."""

import re
from typing import Any

import griffe


class ProjectDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        # Doctests are shown as code only under the heading in the plural.
        text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
        # In an entry such as "A, B: ...", what follows a plain space would be taken for a type.
        text = re.sub(r"(?m)(?<=^    )\w+(, \w+)+:", lambda m: m[0].replace(" ", "\xa0"), text)
        # So would all that stands before a colon in the first line on what is returned.
        text = re.sub(r"(?m)(?<=^Returns:\n).*", lambda m: re.sub(r":\B", "&#58;", m[0]), text)
        obj.docstring.value = text
