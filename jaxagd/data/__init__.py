"""Reading tables from files: the reader behind the command line, and the paper's EEG data."""

from jaxagd.data._dataset import Dataset, UnknownColumnError, read
from jaxagd.data._eeg import eeg

__all__ = ["Dataset", "UnknownColumnError", "eeg", "read"]
