"""Where templates, static files and migrations are: inside the package in a wheel, beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
_ROOT = _PACKAGE if (_PACKAGE / "migrations").is_dir() else _PACKAGE.parent

MIGRATIONS = _ROOT / "migrations"


def search_path(folder: str, theme_dir: Path | None) -> list[Path]:
    """The places to look for `templates` or `static`; a deployment's own files come first."""
    return [root / folder for root in (theme_dir, _ROOT) if root]
