"""Results as xarray Datasets, and their netCDF files."""

import hashlib
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxagd._results import files
from jaxagd._results.runs import COSTS, SweepArrays, costs_of_runs, diverged, grids

FORMAT_VERSION = 1
_VERSION = "jaxagd_format_version"
_SPACED = "jaxagd_coordinates"
_CHECKSUM_FOLLOWS = b"\njaxagd sha256\n"
_SLASHES = "/", "∕"  # netCDF allows no slash in a name


def dataset(
    axes: Mapping[str, Any],
    steps: np.ndarray,
    recorded: Mapping[str, np.ndarray],
    failed: np.ndarray,
    knows_optimum: bool,
    settings: dict,
) -> xr.Dataset:
    """`failed` is [*axes, run], and the `recorded` arrays broadcast to [*axes, run, step, ...]."""
    dims, shape = [*axes, "run", "step"], (*failed.shape, len(steps))
    variables: dict[str, Any] = {}
    for name, array in recorded.items():
        own = array.shape[len(shape) :]
        own_dims = [f"{name}_{index}" for index in range(len(own))]
        is_full = array.shape == shape + own
        variables[name] = dims + own_dims, array if is_full else np.broadcast_to(array, shape + own)
    coords = {**axes, "run": np.arange(shape[-2]), "step": steps}
    attrs = {_VERSION: FORMAT_VERSION, "settings": json.dumps(settings)}
    data = xr.Dataset(variables | {"diverged": (dims[:-1], failed)}, coords, attrs)
    data["gap"].attrs["relative_to"] = "f*" if knows_optimum else "lowest f seen"
    return data


def study_data(runs: SweepArrays, metrics: Mapping[str, np.ndarray]) -> xr.Dataset:
    """A sweep as the data of a `Study`, with these further variables."""
    recorded = {name: costs_of_runs(runs, name) for name in COSTS}
    recorded |= {"value": runs.values, "gap": runs.gap, **metrics}
    axes = {"method": list(runs.methods), "noise_level": list(runs.noise_levels)}
    knows_optimum = runs.optimal_value is not None
    return dataset(axes, runs.steps, recorded, diverged(runs), knows_optimum, runs.settings)


def of_sweep(runs: SweepArrays) -> xr.Dataset:
    data = study_data(runs, {})
    if families := grids(runs):
        family_of = {label: family for family, members in families.items() for label in members}
        data.coords["family"] = "method", [family_of.get(label, label) for label in runs.methods]
        table = pd.DataFrame(
            [families.get(family_of.get(m, m), {}).get(m, {}) for m in runs.methods]
        )
        for name in table:
            data.coords[f"{name} (setting)" if name in data else name] = (
                "method",
                table[name].to_numpy(),
            )
    for name, values in runs.metrics.items():
        data[f"{name} (metric)" if name in data else name] = data["value"].dims, values
    return data


def frame_of_sweep(runs: SweepArrays) -> pd.DataFrame:
    data = of_sweep(runs)
    dims, names = list(data["value"].dims), list(data.data_vars)
    settings = [name for name in data.coords if name not in dims]
    own = len(names) - len(runs.metrics)
    return data.to_dataframe(dims).reset_index()[[*dims, *names[:own], *settings, *names[own:]]]


def _with_slashes_replaced(data: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = {*data.variables, *data.dims}
    return data.rename({name: str(name).replace(old, new) for name in names if old in str(name)})


def save(data: xr.Dataset, path: str | os.PathLike) -> None:
    if not files.is_writer():
        return
    data = _with_slashes_replaced(data, *_SLASHES)
    # netCDF lists the coordinates in one string, with spaces between them.
    spaced = [name for name in data.coords if name not in data.dims and len(str(name).split()) > 1]
    attrs = {_VERSION: FORMAT_VERSION} | ({_SPACED: json.dumps(spaced)} if spaced else {})
    data = data.reset_coords(spaced).assign_attrs(attrs).drop_encoding()
    encoding = {name: {"zlib": True, "complevel": 1} for name in COSTS if name in data}
    content = data.to_netcdf(engine="h5netcdf", encoding=encoding)
    with files.atomic_write(path) as file:
        file.write(content)
        file.write(_CHECKSUM_FOLLOWS + hashlib.sha256(content).digest())  # HDF5 ignores a tail.


def load(path: str | os.PathLike) -> xr.Dataset:
    content = Path(path).read_bytes()  # HDF5 would lock the file, which some systems refuse.
    try:
        _check(content)
        data = xr.load_dataset(io.BytesIO(content), engine="h5netcdf")
        version = int(data.attrs[_VERSION])
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged, or is not a saved study: {reason}.") from error
    if version > FORMAT_VERSION:
        raise files.newer_format(path, version, FORMAT_VERSION)
    spaced = json.loads(data.attrs.pop(_SPACED, "[]"))
    data = data.set_coords([name for name in spaced if name in data])
    return _with_slashes_replaced(data, *_SLASHES[::-1])


def _check(content: bytes) -> None:
    """A file from version 0.4, or one that xarray has written again, has no checksum."""
    size = hashlib.sha256().digest_size
    if content.endswith(_CHECKSUM_FOLLOWS, 0, -size):
        body = memoryview(content)[: -size - len(_CHECKSUM_FOLLOWS)]
        if hashlib.sha256(body).digest() != content[-size:]:
            raise ValueError("it fails its checksum")
