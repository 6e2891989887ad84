"""The errors that users meet, each with its exit status, and helpers for wording them."""

import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class MshapError(Exception):
    """A failure whose message says all that the user needs: no stack trace is shown."""

    exit_status = 1


class InputError(MshapError, ValueError):
    """The config, a model or the portfolio cannot be used as given."""

    exit_status = 2


class GateError(MshapError):
    """A blocking check failed, so the results must not be used."""

    exit_status = 3


def closest(name: str, candidates: Iterable[str]) -> str:
    """Return a sentence that names the likeliest intended spelling, or an empty string if none is close."""
    candidates = list(candidates)
    for fold in str.casefold, _words_in_order:
        folded = {fold(candidate): candidate for candidate in candidates}
        if matches := get_close_matches(fold(name), folded, n=1, cutoff=0.7):
            return f" The closest is {folded[matches[0]]!r}."
    return ""


def _words_in_order(name: str) -> str:
    return " ".join(sorted(name.casefold().replace("_", " ").split()))


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items, and count the rest."""
    quoted = [repr(item) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def plural(noun: str, count: float) -> str:
    return noun if count == 1 else {"policy": "policies"}.get(noun, f"{noun}s")


def policies_of(count: float) -> str:
    """Return "1 policy" or "1,200 policies"."""
    return f"{count:,.0f} {plural('policy', count)}"


def policies_have(count: float) -> str:
    """Return "1 policy has" or "1,200 policies have"."""
    return f"{policies_of(count)} {'has' if count == 1 else 'have'}"


def first_line(error: BaseException, most: int = 400) -> str:
    """Return another library's error message without its stack trace or query plan."""
    lines = str(error).strip().splitlines()
    return lines[0][:most] if lines else type(error).__name__


@contextmanager
def asking_the_model() -> Iterator[None]:
    """Wrap a call to the user's own model. Its error becomes an InputError, in the model's own words."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About unknown levels, which we count elsewhere.
            yield
    except (MshapError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"The model cannot price these policies: {first_line(error)}") from error


def raise_all(problems: list[str]) -> None:
    """Report every problem at once, so that one round of fixes is enough."""
    if problems:
        raise InputError("\n".join(problems))


def require_one_of(kind: str, name: str, known: Collection[str]) -> str:
    """Return the name, or raise an InputError that says what the run has instead."""
    if name not in (known := list(dict.fromkeys(known))):
        hint = closest(str(name), known) or f" It has {listing(known, 20) or 'none'}."
        raise InputError(f"The run has no {kind} {name!r}.{hint}")
    return name
