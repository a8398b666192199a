"""File formats and ray-tracer adapters."""

from .archive import MAT_VARIABLE_BYTES, write_archive
from .channels.files import (
    Contents,
    load_channels,
    munich_path,
    munich_site_path,
    read_channels,
    save_channels,
)
from .channels.layouts import Options
from .designs import load_designs, save_designs
from .disk import PathLike, array_files, digest, existing_file, named_errors, replacing, write_text
from .measurements.networks import load_coupling
from .measurements.patterns import check_patterns, load_patterns, save_patterns
from .measurements.states import load_states
from .ray_tracers.deepmimo import from_deepmimo
from .ray_tracers.sionna import from_sionna
