"""The studies that ship with the package."""

from pathlib import Path

SHIPPED = Path(__file__).with_name("shipped")


def study_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))
