"""Errors about a model that a caller tells apart. `init` drafts the key that mends a `Needs` error."""

from mshap_spark.errors import InputError


class NeedsFeatures(InputError):
    """The model does not name its columns, so `features` must list them."""


class NeedsLevels(InputError):
    """The model does not store a feature's levels, so `levels` must list them."""


class NoPrice(InputError):
    """A value is outside all that the model prices. The message starts with "The model"."""
