"""The model files that come with popfit."""

from pathlib import Path

from popfit.textfile import read_text


def bundled(folder: str) -> Path:
    """The "models" or "data" folder: inside the package once installed, at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "bundled" / folder
    return installed if installed.is_dir() else package.parents[1] / folder


def library_names() -> list[str]:
    return sorted(path.stem for path in bundled("models").glob("*.toml"))


def library_text(name: str) -> str:
    return read_text(bundled("models") / f"{name}.toml")
