"""Recipes: which Debian packages make an image."""

import os
import re
import tomllib
from typing import NamedTuple

from xtrace.model.errors import XtraceError

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
_FOLDERS = (f"{_PACKAGE_FOLDER}/_recipes", os.path.normpath(f"{_PACKAGE_FOLDER}/../../sandbox-images"))
"""In a wheel, and in a checkout."""
_VERSION = 1
_PACKAGE = re.compile(r"[a-z0-9][a-z0-9+.-]+")


class Recipe(NamedTuple):
    """The packages and links that make one image."""

    name: str
    packages: list[str]
    """Beside the essential ones."""
    links: dict[str, str]
    """In /usr/bin: those that the packages' scripts make, for where these cannot run."""


def recipe_names() -> list[str]:
    return sorted(name.removesuffix(".toml") for name in os.listdir(_folder()) if name.endswith(".toml"))


def load_recipe(name: str) -> Recipe:
    if name not in recipe_names():
        raise XtraceError(f"there is no recipe named {name[:80]!r}; choose from {', '.join(recipe_names())}")
    with open(f"{_folder()}/{name}.toml", "rb") as file:
        fields = tomllib.load(file)
    if fields["version"] != _VERSION:
        raise XtraceError(f"the recipe {name} is for another version of xtrace")
    return Recipe(name, fields["packages"], fields["links"])


def with_packages(recipe: Recipe, packages: list[str]) -> Recipe:
    for package in packages:
        if not _PACKAGE.fullmatch(package):
            raise XtraceError(f"{package[:80]!r} is not the name of a Debian package")
    return recipe._replace(packages=[*recipe.packages, *packages])


def _folder() -> str:
    return next(filter(os.path.isdir, _FOLDERS))
