"""What sunfield's own processes leave out as they start, and that it is there when it is needed."""

import subprocess
import sys

PREPARED = "from sunfield.pipelines.process import shorten_start_up\nshorten_start_up()\n"


def printed(code):
    script = f"import sys\n{PREPARED}{code}"
    return subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()


def test_libraries_are_imported_at_their_first_use():
    before, used = printed("""
from sunfield.pipelines import replay
print(*sys.modules)
import pvlib, scipy.special
from sunfield.physics.geometry.pose import Pose
turn = Pose(0, 0, 0, 10, 0, 0).degrees_from(Pose(0, 0, 0, 40, 0, 0))
power = pvlib.pvsystem.pvwatts_dc(1000, 25, 2, 0)
print(round(turn), power, "Gaussian" in scipy.special.ndtr.__doc__)
""")
    unused = {"boto3", "google.cloud.storage", "pymongo", "scipy.integrate", "scipy.optimize"}
    assert not unused & set(before.split())
    assert used == "30 2.0 True"


def test_a_command_with_beams_options_has_all_of_beam():
    script = """
from sunfield.pipelines.cli import app

def main():
    app.prepare_process()
    import apache_beam as beam
    kinds = beam.io.filesystem.FileSystem.get_all_subclasses()
    print("s3" in {kind.scheme() for kind in kinds})

app.main = main
app.run()
"""
    command = [sys.executable, "-c", script, "replay", "--", "--runner=FlinkRunner"]
    assert subprocess.check_output(command, text=True) == "True\n"


def test_a_cached_loop_runs_without_numbas_compiler(tmp_path):
    (tmp_path / "loops.py").write_text("""
import numpy as np
from sunfield.physics.numerics.compiled import compiled

@compiled
def doubled(values):
    return np.sort(2 * values)
""")
    code = f"""
sys.path.append({str(tmp_path)!r})
import loops
print(loops.doubled(loops.np.array([2, 1])), "numba.np.polynomial.polynomial_core" in sys.modules)
"""
    assert [*printed(code), *printed(code)] == ["[2 4] True", "[2 4] False"]
