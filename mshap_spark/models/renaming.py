"""How LightGBM renames the columns that it is trained on."""


def underscored(name: str) -> str:
    """Return a column's name as LightGBM stores it, with an underscore for each space."""
    return name.replace(" ", "_")
