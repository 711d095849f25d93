"""Sets sunfield up in .venv, with nothing but Python, and runs it.

python3 quickstart.py test      runs the tests; further arguments go to pytest
python3 quickstart.py demo      runs the demo, or any other sunfield command
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV, LOCK = ROOT / ".venv", "requirements.lock"
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))


def install() -> None:
    """Once, and again when the dependencies change or the checkout moves."""
    recipe = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "setup.py", LOCK))
    wanted, done = hashlib.sha256(recipe + bytes(ROOT)).hexdigest(), VENV / "installed"
    if done.exists() and done.read_text() == wanted:
        return
    print(f"Installing sunfield into {VENV}. This takes a minute or two.", file=sys.stderr)
    venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.call([*pip, "--constraint", LOCK, "--editable", ".[test]"], cwd=ROOT):
        sys.exit("The installation failed; pip's message is above.")
    done.write_text(wanted)


def main(arguments: list) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036  This file runs before pip can check.
        sys.exit(f"sunfield needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if not arguments:
        sys.exit(__doc__)
    install()
    if arguments[0] == "test":
        return subprocess.call([PYTHON, "-m", "pytest", *arguments[1:]], cwd=ROOT)
    return subprocess.call([PYTHON, "-m", "sunfield.pipelines.cli", *arguments])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
