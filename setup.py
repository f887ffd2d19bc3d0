"""pyproject.toml describes the package. This adds one step to an editable install."""

import sysconfig
from pathlib import Path

from setuptools import setup
from setuptools.command.editable_wheel import editable_wheel


def remove_stray_kernels(site_packages: Path) -> None:
    """Release 0.1.0 kept compiled kernels beside its code, and pip leaves them when it uninstalls.

    Python takes the folders that hold them for namespace packages, which hide an editable install.
    """
    for package in (site_packages / name for name in ("stlt_gym", "stlt_agents", "stlt_missions")):
        if package.is_symlink() or not package.is_dir():
            continue
        for pattern in ("*.nbi", "*.nbc", "*.nb[ic].tmp.*", "*.pyc"):
            for file in list(package.glob(f"**/__pycache__/{pattern}")):
                file.unlink()
        for folder in sorted(package.glob("**/"), reverse=True):
            if not any(folder.iterdir()):
                folder.rmdir()


class EditableWheel(editable_wheel):
    def run(self) -> None:
        remove_stray_kernels(Path(sysconfig.get_path("purelib")))
        super().run()


if __name__ == "__main__":
    setup(cmdclass={"editable_wheel": EditableWheel})
