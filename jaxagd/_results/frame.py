"""A sweep as a tidy table."""

import numpy as np
import pandas as pd

from jaxagd._results.runs import Runs, diverged, grids


def to_frame(runs: Runs) -> pd.DataFrame:
    method, level, run, record = np.ix_(*map(np.arange, runs.values.shape))

    def spread(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, runs.values.shape).ravel()

    columns = {
        "method": np.array(runs.methods, object)[spread(method)],
        "noise_level": np.array(runs.noise_levels)[spread(level)],
        "run": spread(run),
        "step": runs.steps[spread(record)],
        "gradient_calls": spread(runs.gradient_calls[:, :, None]),
        "passes": spread(runs.passes[:, :, None]),
        "value": spread(runs.values),
        "gap": spread(runs.gap),
        "diverged": spread(diverged(runs)[..., None]),
    }

    def add(name: str, kind: str, values: np.ndarray) -> None:
        columns[f"{name} ({kind})" if name in columns else name] = values

    if families := grids(runs):
        family_of = {label: family for family, members in families.items() for label in members}
        labels = np.array([family_of.get(label, label) for label in runs.methods], object)
        columns["family"] = labels[spread(method)]
        tried = {
            label: setting for members in families.values() for label, setting in members.items()
        }
        table = pd.DataFrame([tried.get(label, {}) for label in runs.methods])
        for keyword in table:
            add(keyword, "setting", table[keyword].to_numpy()[spread(method)])
    for name, values in runs.metrics.items():
        add(name, "metric", spread(values))
    return pd.DataFrame(columns)
