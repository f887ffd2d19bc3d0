import subprocess
import sys

CALLER = """
from stlt_gym.compiled import kernel
from .constants import VALUE

@kernel
def read():
    return VALUE
"""


def test_a_cached_kernel_is_reused_until_something_it_imports_changes(tmp_path):
    package = tmp_path / "stlt_sample"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)

    def read(value):
        (package / "constants.py").write_text(f"VALUE = {value}\n")
        command = [sys.executable, "-B", "-c", "from stlt_sample.caller import read; print(read())"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return int(done.stdout), "compiling" in done.stderr

    assert [read(1), read(1), read(2)] == [(1, True), (1, False), (2, True)]
