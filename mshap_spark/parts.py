"""What a premium is made of. It is a sum of coverages, and a coverage is a product of one or two parts.

Code loops over the parts, and looks up here what it needs to know of each. A model is known by its role: its
part, such as `severity`, after its coverage's name if it has one, such as `theft severity`.
"""

from collections.abc import Collection, Iterable, Sequence
from functools import reduce
from operator import mul
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """What a part's price is, and how it is compared with real claims."""

    unit: str  # {} stands for the currency.
    family: str  # Of its usual deviance.
    power: float  # That deviance's Tweedie power.
    claims_keys: tuple[str, ...]  # The keys of `portfolio` that the comparison needs.
    is_per_claim: bool = False  # If so, its means are weighted by claims. Otherwise, by exposure.


FREQUENCY, SEVERITY, PREMIUM = "frequency", "severity", "premium"
KINDS = {
    FREQUENCY: Kind("claims a year", "poisson", 1, ("claim_count",)),
    SEVERITY: Kind("{} a claim", "gamma", 2, ("claim_count", "claim_amount"), is_per_claim=True),
    PREMIUM: Kind("{} a year", "tweedie", 1.5, ("claim_amount",)),
}
PARTS = (FREQUENCY, SEVERITY)
RATED_PARTS = (*PARTS, PREMIUM)  # What a table's `part` column can hold.
TOTAL = "total"  # What a user calls the sum of the coverages.
SHAPLEY = "shapley"  # The method. Its values are held beside the parts' own, under this key.


class Coverage(NamedTuple):
    """A coverage's parts, and the portfolio's columns that belong to it."""

    name: str
    parts: tuple[str, ...]
    covered: str | None = None  # Says who bought it. Without one, everyone did.
    claim_count: str | None = None
    claim_amount: str | None = None

    @property
    def roles(self) -> dict[str, str]:
        """Each part's role."""
        return {part: role_of(self.name, part) for part in self.parts}

    @property
    def claims(self) -> dict[str, str]:
        """The claims columns that are configured, by key."""
        return {key: name for key in ("claim_count", "claim_amount") if (name := getattr(self, key))}


def role_of(coverage: str | None, part: str) -> str:
    return f"{coverage} {part}" if coverage else part


def split_role(role: str) -> tuple[str | None, str]:
    """Return a role's coverage and part."""
    coverage, _, part = role.rpartition(" ")
    return coverage or None, part


def config_key(role: str) -> str:
    """Return where a model stands in the config."""
    coverage, part = split_role(role)
    return f"coverages.{coverage}.{part}" if coverage else part


def in_coverage(coverage: str | None, message: str) -> str:
    """Reword a message about a whole book, so that it names a coverage and that coverage's keys."""
    if coverage is None:
        return message
    return f"{coverage}: " + message.replace("portfolio.claim_", f"coverages.{coverage}.claim_")


def rated_parts(parts: Iterable[str]) -> tuple[str, ...]:
    """Return the parts, then the premium if it is not one of them."""
    return tuple(dict.fromkeys([*parts, PREMIUM]))


def parts_of(rated: str, parts: Iterable[str]) -> tuple[str, ...]:
    """Return those of `parts` that are behind one of RATED_PARTS: all of them for the premium."""
    return tuple(part for part in parts if rated in (PREMIUM, part))


def is_per_claim(rated: str) -> bool:
    return KINDS[rated].is_per_claim


def premium_of(prices: Iterable[Any]) -> Any:
    """Multiply the parts' prices, which may be numbers, arrays or Spark columns."""
    return reduce(mul, prices)


def shap_column(part: str) -> str:
    """Return the column of part_shap that holds a part's SHAP values, or those of SHAPLEY."""
    return "shapley_values" if part == SHAPLEY else f"{part}_shap"


def observed_parts(parts: Sequence[str], keys: Collection[str]) -> list[str]:
    """Return the parts that can be compared with real claims, given the `portfolio` keys that are set."""
    return [part for part in parts if set(KINDS[part].claims_keys) <= set(keys)]
