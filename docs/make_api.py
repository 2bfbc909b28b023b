"""Write ``docs/api.md`` from the docstrings of the public API: ``python docs/make_api.py``."""

import inspect
import re
from pathlib import Path

from numpydoc.docscrape import NumpyDocString, Parameter

import napari_montage

PAGE = Path(__file__).with_name("api.md")
OPENING = """# Python API

`docs/make_api.py` makes this page from the docstrings. [Using it from Python](python.md) shows
whole tasks, and [the reference](reference.md) lists the options and the keys of reports.

```python
import napari_montage as nm
```"""


def page() -> str:
    """Describe every public name, in the order of the alphabet."""
    names = sorted(set(napari_montage.__all__) - {"__version__"}, key=str.lower)
    parts = [OPENING, *(part for name in names for part in _entry(name))]
    return "\n\n".join(filter(None, parts)) + "\n"


def _entry(name: str) -> list[str]:
    member = getattr(napari_montage, name)
    sections = NumpyDocString(inspect.getdoc(member))
    parts = [f"## {name}"]
    if inspect.isfunction(member):
        parts.append(f"```text\n{name}{_bare_signature(member)}\n```")
    parts += [_markdown(sections["Summary"]), _markdown(sections["Extended Summary"])]
    for title in ("Parameters", "Attributes", "Returns", "Raises"):
        if sections[title]:
            parts += [f"**{title}**", "\n".join(map(_item, sections[title]))]
    parts.append(_markdown(sections["Notes"]))
    if sections["Examples"]:
        remark, prompt, code = "\n".join(sections["Examples"]).partition(">>>")
        parts += [remark.strip(), f"```pycon\n{prompt}{code.rstrip()}\n```"]
    return parts


def _bare_signature(function: object) -> inspect.Signature:
    """Leave the types out, since they name internal aliases."""
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


def _item(item: Parameter) -> str:
    name, kind = (item.name, item.type) if item.name else (item.type, "")
    label = f"`{name}` ({kind})" if kind else f"`{name}`"
    return f"- {label}: {_markdown([' '.join(item.desc)])}" if item.desc else f"- {label}"


def _markdown(lines: list[str]) -> str:
    return re.sub("``", "`", "\n".join(lines))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
