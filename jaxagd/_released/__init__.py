"""What only programs and pickles of earlier releases need. `_run/bind.py` is its only user.

Importing it gives the base classes their old hooks, and restores the names that pickles look up.
"""

from jaxagd._released import pickles  # noqa: F401
from jaxagd._released.adapter import adapted, for_run, prepared

__all__ = ["adapted", "for_run", "prepared"]
