"""Show msgen's docstrings, which are plain text for `help`, as Markdown in the reference.

A line "name: what it is" becomes an item of a list, and the lines under "Example:" a block of code.
"""

import re
import textwrap
from typing import Any

import griffe

ARGUMENTS = re.compile(r"(\*{0,2}\w+(?:, \w+)*): (.*)", re.DOTALL)
CODE = re.compile(r"(`[^`]*`)")


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = as_markdown(obj.docstring.value)

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        """Show the value of a default that is a private constant of its module."""
        for parameter in func.parameters:
            name = str(parameter.default)
            if name.startswith("_") and name in func.module.members:
                parameter.default = func.module[name].value


def as_markdown(docstring: str) -> str:
    prose, *example = re.split(r"^Example:\n", docstring, maxsplit=1, flags=re.MULTILINE)
    parts = [paragraph_as_markdown(paragraph) for paragraph in prose.strip().split("\n\n")]
    if example:
        parts.append(f"```pycon\n{textwrap.dedent(example[0]).strip()}\n```")
    return "\n\n".join(parts)


def paragraph_as_markdown(paragraph: str) -> str:
    if paragraph.startswith("    "):
        return f"```text\n{textwrap.dedent(paragraph)}\n```"

    text = ""
    in_list = False
    for line in re.sub(r"\n +", " ", paragraph).splitlines():
        argument = ARGUMENTS.fullmatch(line)
        is_item = argument is not None and (in_list or not text or text.endswith(".\n"))
        if is_item != in_list:
            text += "\n"
        in_list = is_item
        text += f"- `{argument[1]}`: {escaped(argument[2])}\n" if is_item else f"{escaped(line)}\n"
    return text.strip()


def escaped(text: str) -> str:
    """Keep the stars and brackets of a formula from being read as emphasis or as links."""
    pieces = CODE.split(text)
    pieces[::2] = [re.sub(r"([*\[\]_])", r"\\\1", piece).replace("<", "&lt;") for piece in pieces[::2]]
    return "".join(pieces)
