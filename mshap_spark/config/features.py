"""The `features` section: what a person calls each feature, and which ones count as one reason."""

from collections.abc import Iterable, Mapping
from typing import Annotated

from pydantic import AfterValidator, Field

from mshap_spark.config.base import Section, Text
from mshap_spark.errors import InputError

NEW_RATES, LOADINGS = "New rates", "Loadings"  # The reasons at renewal that are no feature.


def _plain(text: str) -> str:
    if not text.isprintable() or not text.strip():
        raise ValueError("give one line of plain text")
    if text.strip() in (NEW_RATES, LOADINGS):
        raise ValueError(f"{text!r} is a reason of its own at renewal. Choose other words")
    return text.strip()


Title = Annotated[Text, Field(max_length=100), AfterValidator(_plain)]


class Naming(Section):
    label: Title | None = None
    group: Title | None = None


def require_distinct(namings: Mapping[str, Naming]) -> Mapping[str, Naming]:
    """Raise ValueError if a reader could not tell two features apart, or a feature from a group."""
    groups = {each.group for each in namings.values()}
    owners: dict[str, str] = {}
    for name, each in namings.items():
        label = each.label or name
        if (other := owners.setdefault(label, name)) != name:
            raise ValueError(
                f"{other!r} and {name!r} would both be called {label!r}. "
                "Give each its own label. To add them up, give them one group"
            )
        if label in groups and not each.group:
            raise ValueError(
                f"{label!r} would stand for both {name!r} and a group. Put it in the group, or rename one"
            )
    return namings


def of_features(namings: Mapping[str, Naming], features: Iterable[str]) -> Mapping[str, Naming]:
    """Return every feature's naming. Raise InputError if a label is the name of another feature."""
    try:
        return require_distinct({name: namings.get(name, Naming()) for name in features})
    except ValueError as error:
        raise InputError(f"features: {error}.") from None


Namings = Annotated[dict[Text, Naming], AfterValidator(require_distinct)]
