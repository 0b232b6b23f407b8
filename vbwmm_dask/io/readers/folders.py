"""List the files of a product's folder."""

from pathlib import Path


def entries(folder: Path) -> list[Path]:
    """What a folder holds, without hidden files such as the `._T11.bin` that macOS leaves."""
    return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def by_lower_name(folder: Path) -> dict[str, Path]:
    return {path.name.lower(): path for path in entries(folder)}
