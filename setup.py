"""Installs each top-level folder as `sunfield.<folder>`, so that no other name is taken."""

from setuptools import find_packages, setup

FOLDERS = (
    "schemas",
    "physics",
    "connectors",
    "transforms",
    "pipelines",
    "products",
    "simulation",
    "compat",
)

setup(
    packages=[
        f"sunfield.{name}"
        for name in find_packages(include=[*FOLDERS, *(f"{folder}.*" for folder in FOLDERS)])
    ],
    package_dir={f"sunfield.{folder}": folder for folder in FOLDERS},
    package_data={
        "sunfield.schemas": ["avro/*.avsc"],
        "sunfield.compat": ["renamed/*.toml"],
        "sunfield.physics.sky": ["*.onnx"],
        "sunfield.products.report": ["assets/*"],
        "sunfield.products.serving": ["*.js"],
    },
    include_package_data=False,
)
