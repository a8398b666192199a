"""Put the native kernels into the wheel, if they can be compiled here."""

import runpy
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        script = runpy.run_path(str(Path(self.root, "tools", "build_kernels.py")))
        built = script["build"]()
        if built and version != "editable":
            build_data["artifacts"] += [f"/irstorch/native/kernels/{path.name}" for path in built]
            build_data.update(pure_python=False, tag=f"py3-none-{script['wheel_platform']()}")
