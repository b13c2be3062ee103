"""Compiles the kernels into the wheel. Without a C compiler the wheel is pure Python."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from Cython.Build import cythonize
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension
from setuptools.errors import CCompilerError, ExecError, PlatformError

KERNELS = "*/compiled/*"
# Nothing here lets the compiler reorder arithmetic, or tie the wheel to this machine's processor.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
DIRECTIVES = {"language_level": 3, "cdivision": True, "cpow": True}


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        try:
            libraries = _compile(Path(self._folder.name))
        except (CCompilerError, ExecError, PlatformError) as error:
            self.app.display_warning(f"The kernels were not compiled, so NumPy will do their work: {error}")
            libraries = []
        if version == "editable":
            # Unlinked, not overwritten: a process that is running keeps the library that it loaded.
            for stale in Path().glob(f"{KERNELS}.so"):
                stale.unlink()
            for library in libraries:
                shutil.copy(library, library.relative_to(self._folder.name))
        elif libraries:
            build_data.update(pure_python=False, infer_tag=True)
            build_data["force_include"] |= {
                str(path): str(path.relative_to(self._folder.name)) for path in libraries
            }

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()


def _compile(folder: Path) -> list[Path]:
    extensions = [
        Extension(
            ".".join(source.with_suffix("").parts),
            [str(source)],
            include_dirs=[np.get_include()],
            define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
            extra_compile_args=FLAGS,
        )
        for source in sorted(Path().glob(f"{KERNELS}.pyx"))
    ]
    translated = cythonize(extensions, build_dir=str(folder), compiler_directives=DIRECTIVES, quiet=True)
    build = Distribution({"ext_modules": translated}).get_command_obj("build_ext")
    build.build_lib = build.build_temp = str(folder)
    build.parallel = True
    build.ensure_finalized()
    build.run()
    return [Path(path) for path in build.get_outputs()]
