"""Find the kernels in a clone that has no symlinks, as is usual on Windows.

`kernels/` stands beside `ctmc_fast/` in the source tree, and a symlink puts it inside. Without symlinks, git writes a
text file in its place. Importing this module then loads the folder itself as `ctmc_fast.kernels`.
"""

import importlib.util
import sys
from pathlib import Path


def _load_kernels(folder: Path) -> None:
    spec = importlib.util.spec_from_file_location("ctmc_fast.kernels", folder / "__init__.py")
    assert spec is not None and spec.loader is not None
    kernels = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(kernels)
    vars(sys.modules["ctmc_fast"])["kernels"] = kernels


_PACKAGE = Path(__file__).parents[1]
if not (_PACKAGE / "kernels").is_dir():
    _load_kernels(_PACKAGE.parent / "kernels")
