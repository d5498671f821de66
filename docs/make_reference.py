"""Rewrite reference.md from the docstrings, in the order of its table. What precedes MARK stays."""

import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path
from types import FunctionType

import latentzoo as lz

PAGE = Path(__file__).with_name("reference.md")
MARK = "<!-- `make reference` writes the rest of this page from the docstrings. -->"
# These get no signature, since only the library makes them.
RESULTS = (lz.Fit, lz.Selection, lz.Bootstrap, lz.CellValidation, lz.Identifiability, tuple)


def sections(thing):
    """A docstring's sections by name, with its description under the empty name."""
    text = inspect.cleandoc(thing.__doc__ or "")
    parts = ["", *re.split(r"(?m)^(Args|Attributes|Returns|Example):\n", text)]
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return {name: textwrap.dedent(body).strip() for name, body in pairs}


def example(thing):
    return re.sub(r"(?m)^(>>>|\.\.\.) ?", "", sections(thing).get("Example", ""))


def members(thing, kind):
    """A class's public methods or properties, bar those that it inherits from a public class."""
    found = {}
    for base in getattr(thing, "__mro__", ()):
        if base is not thing and base.__name__ in lz.__all__:
            break
        if base.__module__.startswith("latentzoo."):
            found = vars(base) | found
    public = [(name, found[name]) for name in sorted(found) if not name.startswith("_")]
    return {name: member for name, member in public if isinstance(member, kind) and member.__doc__}


def signature(name, thing):
    given = inspect.signature(thing).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in given if one.name != "self"]
    call = re.sub(r"(=\w+Priors)\(.*?\)", r"\1()", f"{name}{inspect.Signature(bare)}")
    return textwrap.fill(call, 100, subsequent_indent="    ")


def bullet(match):
    return "- " + ", ".join(f"`{name}`" for name in match[1].split(", ")) + ":"


def entry(name, thing, seen, level="###"):
    """A method that several classes share is described once, under its name in `seen`."""
    blocks, first = [f"{level} `{name}`"], seen.setdefault(thing, name)
    if first != name:
        return [*blocks, f"As [`{first}`](#{first.lower().replace('.', '')})."]
    if not (inspect.isclass(thing) and issubclass(thing, (*RESULTS, Warning))):
        blocks.append(f"```python\n{signature(name, thing)}\n```")
    for section, text in sections(thing).items():
        if section in ("Args", "Attributes"):
            listed = re.sub(r"(?m)^(\S[^:\n]*):", bullet, text).replace("\n    ", "\n  ")
            blocks += [f"**{section.replace('Args', 'Arguments')}**", listed]
        elif section == "Example":
            blocks += ["**Example**", f"```python\n{example(thing)}\n```"]
        else:
            blocks.append(f"**Returns:** {text}" if section else text)
    if properties := members(thing, property | cached_property):
        lines = (f"- `{own}`: {' '.join(one.__doc__.split())}" for own, one in properties.items())
        blocks += ["**Properties**", "\n".join(lines)]
    for own in members(thing, FunctionType | classmethod):
        blocks += entry(f"{name}.{own}", getattr(thing, own), seen, "####")
    return blocks


def page():
    head = PAGE.read_text(encoding="utf-8").split(MARK)[0]
    blocks, seen = [head + MARK], {}
    for topic, names in re.findall(r"(?m)^\| \[?([^]|]+).*\| (`.*) \|$", head):
        blocks.append(f"## {topic.strip()}")
        for name in re.findall(r"`(\w+)`", names):
            blocks += entry(name, getattr(lz, name), seen)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
