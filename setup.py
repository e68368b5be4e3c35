"""Only the list of packages: pyproject.toml cannot both search for them and add `configs/` under another name."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["automodel", "automodel.*"]), "automodel.configs"],
    package_dir={"automodel": "automodel", "automodel.configs": "configs"},
)
