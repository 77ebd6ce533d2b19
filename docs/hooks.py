"""Add a page to the site for each public name, from its docstring, and for each example."""

import ast
import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File
from numpydoc.docscrape import NumpyDocString

import scipy_extra_methods as package

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
NAMES = sorted(package.__all__, key=str.lower)
LISTS = ("Parameters", "Attributes", "Returns", "Raises")


def on_config(config):
    sections = {
        "API": [{name: f"api/{name}.md"} for name in NAMES],
        "Examples": [{path.stem: f"examples/{path.stem}.md"} for path in EXAMPLES],
    }
    for entry in config.nav:
        for title in sections.keys() & (entry if isinstance(entry, dict) else ()):
            entry[title] = sections[title]


def on_files(files, config):
    pages = {f"api/{name}.md": api_page(name) for name in NAMES}
    pages |= {f"examples/{path.stem}.md": example_page(path) for path in EXAMPLES}
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def example_page(path):
    source = path.read_text("utf-8")
    tree = ast.parse(source)
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    run = f"Run it with `python examples/{path.name}`."
    return f"# {path.stem}\n\n{ast.get_docstring(tree)}\n\n{run}\n\n```python\n{code}\n```\n"


def api_page(name):
    item = getattr(package, name)
    text = f"# `{name}`\n\n{described(name, item)}"
    for member, value in vars(item).items() if inspect.isclass(item) else ():
        if inspect.isfunction(value) and not member.startswith("_"):
            text += f"\n## `{member}`\n\n{described(member, value)}"
    return text


def described(name, item):
    """Return a signature and a numpydoc docstring as Markdown."""
    doc, text = NumpyDocString(inspect.cleandoc(item.__doc__)), ""
    if item is not package.Status:
        shown = [
            p.replace(annotation=p.empty)
            for p in inspect.signature(item).parameters.values()
            if p.name != "self"
        ]
        text = f"```python\n{name}{inspect.Signature(shown)}\n```\n\n"
    text += prose([*doc["Summary"], "", *doc["Extended Summary"]]) + "\n"
    for section in filter(doc.__getitem__, LISTS):
        text += f"\n**{section}**\n\n"
        for entry in doc[section]:
            head = " : ".join(filter(None, (entry.name and f"`{entry.name}`", entry.type)))
            text += f"{head}\n:   {prose(entry.desc).replace(chr(10), ' ')}\n\n"
    for block in "\n".join(doc["Examples"]).split("\n\n") if doc["Examples"] else ():
        shown = f"```pycon\n{block}\n```" if block.startswith(">>>") else prose([block])
        text += f"\n{shown}\n"
    return text


def prose(lines):
    """Turn reStructuredText's literals into Markdown's, and a page's file name into a link."""
    text = re.sub(r"``docs/(\w+)\.md``", r"[\1](../\1.md)", "\n".join(lines))
    return text.replace("``", "`").replace("`~scipy.optimize.", "`")
