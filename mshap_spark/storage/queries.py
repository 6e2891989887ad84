"""Pieces of SQL that several views share. `t` is a table of policies, and `r` its run. See `views`."""


def as_shown(number: str, level: str) -> str:
    """Return a feature's value as text. A whole number has no decimals."""
    is_whole = f"{number} % 1 = 0 AND abs({number}) < 1e15"
    whole = f"CAST(CAST({number} AS BIGINT) AS STRING)"
    return f"coalesce({level}, CASE WHEN {is_whole} THEN {whole} ELSE CAST({number} AS STRING) END)"


def ranked(**more: str) -> str:
    """Return a clause that gives a row `l` for each reason, largest first. It has `pos` and `line`.

    A line has a `reason` and its `amount`, which is never zero. `more` has the amounts of any other reasons.
    The lines are ranked within one row of `t`, so rows that share an id are not mixed.
    """
    members = "filter(sequence(0, size(r.reasons) - 1), j -> r.reasons[j] = each)"
    amount = f"aggregate({members}, 0D, (total, k) -> total + t.contributions[k])"
    lines = [f"transform(array_distinct(r.reasons), each -> {_line('each', amount)})"]
    lines += [f"array({_line(repr(reason), its_amount)})" for reason, its_amount in more.items()]
    nonzero = f"filter(concat({', '.join(lines)}), one -> one.amount != 0)"
    sized = "named_struct('order', -abs(one.amount), 'reason', one.reason, 'amount', one.amount)"
    return f"LATERAL VIEW posexplode(sort_array(transform({nonzero}, one -> {sized}))) l AS pos, line"


def _line(reason: str, amount: str) -> str:
    return f"named_struct('reason', {reason}, 'amount', {amount})"
