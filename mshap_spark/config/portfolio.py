"""The `portfolio` section: where the policies are, and how their files were saved."""

import codecs
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from mshap_spark.config.base import Location, Section, Text
from mshap_spark.config.levels import require_once

MOST_KEPT = 50


class PortfolioConfig(Section):
    path: Location | None = None
    format: Literal["delta", "parquet", "csv"] | None = None
    table: Text | None = None
    time_travel: bool | None = None
    id: Text | None = None
    exposure: Text | None = None
    claim_count: Text | None = None
    claim_amount: Text | None = None
    keep: list[Text] | None = Field(None, max_length=MOST_KEPT)
    partitions: int | None = Field(None, ge=1, le=100_000)
    sheet: Text | None = None
    encoding: Text | None = None
    decimal: Literal[".", ","] | None = None
    null_values: list[Text] | None = None

    @property
    def roles(self) -> dict[str, str]:
        """The columns named by id, exposure, claim_count and claim_amount, for the keys that are set."""
        keys = "id", "exposure", "claim_count", "claim_amount"
        return {key: name for key in keys if (name := getattr(self, key))}

    def lacking(self, keys: Iterable[str]) -> str:
        """Name those of these keys that are not set, for a message."""
        return " and ".join(f"portfolio.{key}" for key in keys if getattr(self, key) is None)

    @field_validator("keep", mode="wrap")
    @classmethod
    def _can_be_in_a_view(cls, given: Any, read: Callable[[Any], Any]) -> list[str] | None:
        names = read([given] if isinstance(given, str) else given) or []
        require_once(name.lower() for name in names)  # SQL ignores letter case.
        for name in names:
            if not name.isprintable() or "${" in name or len(name) > 100:
                raise ValueError(f"{name!r:.70} cannot name a column of a view. Rename it in the portfolio")
        return names or None

    @field_validator("encoding")
    @classmethod
    def _one_byte_or_unicode(cls, name: str | None) -> str | None:
        if name is None:
            return None
        with suppress(LookupError):
            known = codecs.lookup(name).name.removesuffix("-sig")
            if re.fullmatch(r"utf-8|utf-16-[lb]e|cp125\d|iso8859-\d+", known):
                return known
        raise ValueError(
            "give utf-8, a Windows code page such as cp1250, or a part of ISO 8859. UTF-16 needs no key"
        )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.table is None):
            raise ValueError("give either path or table")
        return self
