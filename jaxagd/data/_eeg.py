"""The Epileptic Seizure Recognition table that the paper's experiments use."""

import logging
import os
import sys
from pathlib import Path

from jaxagd.data._dataset import Dataset, read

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
            checksummed download that is cached. The recordings are reported to be for research
            and education only.
    """
    path = _locate() if path is None else path
    try:
        table = read(path, target="y", positive=1)
    except ValueError as error:
        cause = str(error).partition(" Give a position")[0]
        raise ValueError(f"{cause} Is it the EEG table, {FILE_NAME}?") from error
    if len(table.features) != _FEATURES:
        raise ValueError(
            f"{path} has {len(table.features)} features, but the EEG table has {_FEATURES}."
        )
    spread = table.X.std(axis=0)
    return table._replace(X=(table.X - table.X.mean(axis=0)) / (spread + (spread == 0)))


def _locate() -> Path:
    directory = os.environ.get("JAXAGD_DATA_DIR")
    if directory and (local := Path(directory, FILE_NAME)).is_file():
        return local
    return _download()


def _download() -> Path:
    import pooch

    cache = pooch.os_cache("jaxagd")
    if not (cache / FILE_NAME).exists():
        print(_TERMS, file=sys.stderr)
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        downloader = pooch.HTTPDownloader(timeout=30)
        return Path(
            pooch.retrieve(URL, f"sha256:{SHA256}", FILE_NAME, cache, downloader=downloader)
        )
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if isinstance(error, ValueError) else type(error).__name__
        raise OSError(
            f"Could not download the EEG table ({cause}). Fetch {URL} some other way, then pass it "
            f"with --data FILE, or save it as {FILE_NAME} in a directory named by JAXAGD_DATA_DIR."
        ) from error
    finally:
        logger.setLevel(level)
