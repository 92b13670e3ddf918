"""The studies that ship with the package."""

from pathlib import Path

SHIPPED = Path(__file__).parents[1] / "shipped"


def study_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))
