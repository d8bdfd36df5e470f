"""Fails the build of the site if a public name is missing from the API reference."""

import inspect
from pathlib import Path

from mkdocs.exceptions import PluginError

import jaxagd


def _undocumented(module: object, page: str) -> list[str]:
    missing = []
    for name in set(module.__all__) - {"__version__"}:
        member, path = getattr(module, name), f"{module.__name__}.{name}"
        if not member.__doc__ or f'id="{path}"' not in page:
            missing.append(path)
        if inspect.ismodule(member):
            missing += _undocumented(member, page)
    return missing


def on_post_build(config: dict) -> None:
    page = Path(config["site_dir"], "reference", "api.html").read_text(encoding="utf-8")
    if missing := _undocumented(jaxagd, page):
        raise PluginError(f"These public names are not documented: {sorted(missing)}")
