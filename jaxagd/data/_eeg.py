"""The Epileptic Seizure Recognition table that the paper's experiments use."""

import hashlib
import os
import sys
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

from platformdirs import user_cache_path

from jaxagd._results.files import atomic_write
from jaxagd.data._dataset import Dataset, UnknownColumnError
from jaxagd.data._read import read

FILE_NAME = "epileptic_seizure.csv"
URL = (
    "https://raw.githubusercontent.com/QiuyiWu/Epileptic-Seizure-Recognition-Data/"
    "2dbdf9de1d4377a1743dc4b6cae97c783967d0eb/A%26B%26C%26D%26E.csv"
)
SHA256 = "4b3f6024ea24a864c0de51b2ba477bf8b9e4974e8cc01a00dcf45bfc59d48deb"
_FEATURES = 178
_TERMS = (
    "Downloading the Epileptic Seizure Recognition table (Wu and Fokoué, 2017; recordings by "
    "Andrzejak et al., Phys. Rev. E 64, 061907, 2001). The recordings are reported to be for "
    "research and education only."
)


def eeg(path: str | os.PathLike | None = None) -> Dataset:
    """The paper's EEG data: 178 standardised features, and y = 1 for a seizure.

    Args:
        path: The table, in its original or its Kaggle form. By default it is
            `epileptic_seizure.csv` in the directory that `JAXAGD_DATA_DIR` names, or else a
            cached download. The recordings are reported to be for research and education only.
    """
    if path is None:
        path = Path(directory := os.environ.get("JAXAGD_DATA_DIR", ""), FILE_NAME)
        path = path if directory and path.is_file() else _downloaded()
    try:
        table = read(path, target="y", positive=1)
    except UnknownColumnError as error:
        raise ValueError(f"{path} has no column 'y'. Is it the EEG table, {FILE_NAME}?") from error
    if (count := len(table.features)) != _FEATURES:
        raise ValueError(f"{path} has {count} features, but the EEG table has {_FEATURES}.")
    spread = table.X.std(axis=0)
    return table._replace(X=(table.X - table.X.mean(axis=0)) / (spread + (spread == 0)))


def _downloaded() -> Path:
    cached = user_cache_path("jaxagd") / FILE_NAME
    if cached.is_file() and hashlib.sha256(cached.read_bytes()).hexdigest() == SHA256:
        return cached
    print(_TERMS, file=sys.stderr)
    try:
        with urlopen(URL, timeout=30) as response, atomic_write(cached) as file:
            file.write(content := response.read())
            if hashlib.sha256(content).hexdigest() != SHA256:
                raise OSError("its checksum is wrong")
    except (OSError, HTTPException) as error:
        raise OSError(
            f"Could not download the EEG table ({error}). Fetch {URL} some other way, then pass it "
            f"with --data FILE, or save it as {FILE_NAME} in a directory named by JAXAGD_DATA_DIR."
        ) from error
    return cached
