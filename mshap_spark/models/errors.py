"""Errors about a model that a key in its section of the config can mend. `init` drafts that key."""

from mshap_spark.errors import InputError


class NeedsFeatures(InputError):
    """The model does not name its columns, so `features` must list them."""


class NeedsLevels(InputError):
    """The model does not store a feature's levels, so `levels` must list them."""
