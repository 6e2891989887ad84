"""The names that an input's columns have in a Spark frame."""


def column_key(position: int) -> str:
    """Name an input's column by its position, since a dot or a backtick in the user's name breaks a UDF."""
    return f"c{position}"


def column_keys(count: int) -> list[str]:
    return [column_key(j) for j in range(count)]
