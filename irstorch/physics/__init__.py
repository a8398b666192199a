"""The system model: hardware, channels, designs and their spectral efficiency."""

from .analog import ARCHITECTURES, Analog, End
from .bound.binding import (
    Bound,
    ChannelLike,
    Either,
    GroupLike,
    absorbed,
    bind,
    bind_direct,
    check,
    check_paths,
    require_paths,
    require_system,
    scaled_links,
    unbound,
)
from .bound.chunking import Footprint, in_chunks, working_bytes
from .bound.factors import Beams, ProjectedBeams, SteeringAperture, matrix_of
from .bound.far_field import beyond_plane_waves, watched
from .bound.multi_user import BoundGroup
from .bound.on_paths import BoundPaths
from .bound.single_user import BoundChannel, TotalChannel
from .cascade import as_matrices, estimation_error, from_cascade
from .design import (
    AnyDesign,
    Design,
    MultiUserDesign,
    check_shape,
    check_shapes,
    empty_design,
    expected_shapes,
    group_of_one,
    single_user_design,
)
from .feasibility import (
    TOLERANCE,
    Violation,
    beam_excess,
    beam_violations,
    budget_watts,
    can_be_set,
    check_design,
    irs_excess,
    radiated_watts,
    surface_violations,
    surface_watts,
    violations,
    with_gain_control,
)
from .objectives.base import (
    Objective,
    RateObjective,
    Requirements,
    checked_values,
    has_target,
    label_of,
    name_of,
    rates_of,
    requirements_of,
)
from .objectives.bit_errors import BitErrorRate
from .objectives.built_in import (
    FAIRNESS_FLOOR,
    EnergyEfficiency,
    MaxMin,
    MinPower,
    ProportionalFair,
    SumRate,
    fair_utility,
    in_standard_form,
)
from .objectives.constraints import (
    BOUND_TOLERANCE,
    METRICS,
    AtLeast,
    AtMost,
    BeampatternGain,
    Constraint,
    Metric,
    checked_constraints,
    measured,
    of_rates,
    requirements_under,
    shortfall,
    slacks_of,
)
from .objectives.loss import (
    OBJECTIVES,
    HasConstraints,
    HasObjective,
    SpectralEfficiencyLoss,
    constraints_of,
    from_record,
    objective_of,
    record_of,
    reported_values,
    values_of,
)
from .propagation.channel import (
    ANGLES,
    LINKS,
    AnyChannel,
    Channel,
    CoupledChannel,
    DenseChannel,
    Device,
    concatenate,
    convert,
    detached,
    fingerprint,
    first_tensor,
    link_arrays,
    link_spacings,
    map_links,
    map_tensors,
    real_dtype,
    scaled,
    tensors_of,
    tiled,
    with_coupling,
    with_subcarrier_axis,
    without_direct,
)
from .propagation.coupling import dipole_impedance, require_passive
from .propagation.groups import (
    Channels,
    MultiUserChannel,
    TwoSidedChannel,
    Weights,
    check_sides,
    check_weights,
    group_size,
    group_users,
    links_of,
    sides_of,
    single_users,
    users_of,
)
from .propagation.hops import (
    area_gain,
    for_lone_elements,
    has_pattern,
    is_capped,
    matrices_of,
    pattern_amplitude,
    patterned,
    warn_of_excess_gain,
)
from .propagation.paths import (
    ARRIVAL,
    DEPARTURE,
    WAVEFRONT_VALUES,
    CornerPaths,
    Paths,
    PlanePaths,
    Spacing,
    SphericalPaths,
    array_response,
    both_ways,
    frequencies_of,
    kron_rows,
    planar,
    response_factors,
    subcarrier_gains,
)
from .propagation.sides import BACK_FACTOR, Sides, on_serving_face, user_sides, with_user_sides
from .propagation.tracks import Tracks, by_track, flat_design, flattened, group_frames
from .rate import (
    RANK_TOLERANCE,
    digital_rate,
    jain_index,
    rates_amid_interference,
    single_user_rate,
    spectral_efficiency,
    user_rates,
    water_filled_rate,
)
from .surfaces.active import Active
from .surfaces.base import (
    Amplifiers,
    SpecialCase,
    Surface,
    amplifiers_of,
    at_carrier,
    feasible,
    has_scattering,
    irs_shape,
    is_plain,
    last_defined,
    nearest_response,
    require_plain,
    surface_of,
)
from .surfaces.beyond_diagonal import BeyondDiagonal
from .surfaces.lossy import Lossy
from .surfaces.registry import SURFACES
from .surfaces.star import STAR
from .surfaces.tabulated import Tabulated, nearest_state, varactor
from .surfaces.trial import response_of, varies_with_frequency
from .system import (
    DEFAULT_CARRIER_HZ,
    LIGHT_SPEED,
    MAX_ELEMENTS,
    MAX_SUBCARRIERS,
    WATT_DBM,
    System,
    amplitude,
    amplitudes,
    has_many_powers,
    has_subarrays,
    require_band,
    require_sizes,
    sizes_of,
    squints,
    tiled_system,
    watts,
)
