"""The modules that pickles of earlier releases name, and where their contents are now."""

import importlib
import sys
import types

from jaxagd.noise import _private, _sampled

_MOVED = {
    "_sweeps": "_results",
    "_sweeps.result": "_results.result",
    "_sweeps.summary": "_results.summary",
    "_drivers": "_solve",
    "_drivers.solve": "_solve.solve",
    "_drivers.status": "_run.status",
}
for _old, _new in _MOVED.items():
    sys.modules[f"jaxagd.{_old}"] = importlib.import_module(f"jaxagd.{_new}")

# A grid of version 0.2 may hold a cache of `Recipe`s, which nothing reads.
_deferred = types.ModuleType("deferred")
vars(_deferred).update(Recipe=types.SimpleNamespace)
sys.modules[f"{__package__}._methods.deferred"] = _deferred

vars(_sampled).update(Private=_private.Private)
