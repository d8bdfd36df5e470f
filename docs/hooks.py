"""Fails the build of the site if the API reference lacks a public name, or garbles an example."""

import inspect
import re
from pathlib import Path

from mkdocs.exceptions import PluginError

import jaxagd


def _undocumented(module: object, pages: str) -> list[str]:
    missing = []
    for name in set(module.__all__) - {"__version__"}:
        member, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(member):
            missing += _undocumented(member, pages)
        # A module has a page, and no entry of its own.
        if not member.__doc__ or not (inspect.ismodule(member) or f'id="{path}"' in pages):
            missing.append(path)
    return missing


def on_post_build(config: dict) -> None:
    paths = Path(config["site_dir"], "reference", "api").glob("*.html")
    pages = "".join(path.read_text(encoding="utf-8") for path in paths)
    if missing := _undocumented(jaxagd, pages):
        raise PluginError(f"These public names are not documented: {sorted(missing)}")
    if garbled := re.findall(r"(?s)<blockquote>.{60}", pages):
        raise PluginError(f"Markdown took an example for a quotation: {garbled}")
