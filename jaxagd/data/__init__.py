"""Reading tables from files: the reader behind the command line, and the paper's EEG data."""

from jaxagd.data._dataset import Dataset, read
from jaxagd.data._eeg import eeg

__all__ = ["Dataset", "eeg", "read"]
