"""Reference elements for FIAT. Importing the package registers their names with FInAT and UFL."""

from fiat_ext import _registration
from fiat_ext.qtilde import Qtilde

__all__ = ["Qtilde"]

_registration.register_elements()
