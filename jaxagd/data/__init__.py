"""Reading tables from files: the reader behind the command line, and the paper's EEG data."""

from jaxagd.data._dataset import Dataset, UnknownColumnError
from jaxagd.data._eeg import eeg
from jaxagd.data._read import read

__all__ = ["Dataset", "UnknownColumnError", "eeg", "read"]
