"""What every layer shares: small linear algebra, addressed random numbers, argument checks and limits."""

from .acceleration import accelerated, kernel_for, kernels_active, kernels_serve, user_call
from .candidates import Best, add, best_of, for_each, per_channel, ranked, select
from .draws import Shape, Streams, key_of, seeded
from .dtypes import as_complex_type, to_complex, to_real
from .linalg import (
    abs2,
    angle,
    block_product,
    cis,
    diagonal,
    energy,
    eye_like,
    leading_eigen,
    left_product,
    live,
    negligible,
    over_largest,
    padded,
    plus_identity,
    power_or_zero,
    right_product,
    row_space,
    subcarrier_watts,
    take_rows,
    vector,
    water_fill,
    whitener,
    with_fixed_phases,
)
from .memory import (
    MAX_FILE_SAMPLES,
    MAX_FRAMES,
    MAX_PATHS,
    MAX_SLOTS,
    MAX_USERS,
    even_size,
    fitting_count,
    in_pieces,
    is_out_of_memory,
    keep_freed_memory,
    memory_bytes,
    require_memory,
    synchronize,
)
from .notices import IrstorchWarning, has_warned, warn, warn_once
from .phasors import grid_distance, quantize
from .precision import full_precision
from .settings import Config, Tuning, copy_with, settings_of, with_settings
from .tracing import cached, constant, derived, overrides, piece_size, times, traced, tracked, transformed
from .value_checks import checked_together, require
