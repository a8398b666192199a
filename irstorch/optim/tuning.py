"""The tuning constants of the searches."""

from dataclasses import dataclass

from ..numerics import Tuning

Stage = tuple[int, int]  # the steps of a round, and the number of its starts
Numbers = tuple[float, ...]


@dataclass(frozen=True)
class SearchTuning(Tuning):
    """Holds the constants of the searches in :class:`Converged`, :class:`TwoTimescale` and the refiners.

    The defaults were chosen on validation channels. No stage takes more than the model's ``steps``, or more
    than its ``starts``. Pass the changed ones as ``Converged(tuning={"hybrid_starts": 8})``.

    Args:
        first_steps: For one user, the steps of the fully digital ascent from every initial point.
        second_starts: The number of its best results that enter a second digital ascent.
        second_steps: The steps of that second ascent.
        hybrid_starts: The number of its best results that get hybrid beams.
        beam_steps: The steps of a last digital ascent, which finds those beams.
        hybrid_steps: The steps of the hybrid ascent that tells which of them leads highest.
        start_noise: The weight of random phases in an initial point, beside a random mix of path pairs.
        quick_momentum: The momentum of the short search in :class:`UnfoldedRefiner`.
        pattern_steps: For groups, the steps of the digital ascent that finds each user's own IRS pattern.
        other_irs_weight: The weight of each other user's pattern, beside that of a preferred user.
        other_power: The factor on each other user's power, beside that of a preferred user.
        uniform_power: The fraction of the power that all users then share evenly.
        unselected_irs_weight: The weight of the pattern of a user who is not selected.
        unselected_power: The factor on that user's power, from which an ascent can still revive it.
        short_ascent: The most steps of an ascent that takes less momentum.
        few_users: The most users for which a quick search is short. More users have more local optima.
        few_phases: With fewer phase shifters a step is cheap, so a quick search is twice as long.
        optimum_steps: The steps from each selection of users, where the result starts another search.
        rounding_steps: The steps on the baseband alone, after the phases were rounded.
        optima: The number of local optima of the surrogate problem that become initial points.
        warm_start_steps: The steps of a quick surrogate design for one user.
        short_steps: The steps of a rough surrogate design. A group takes twice as many.
        shared_steps: Half the steps of a surrogate design that serves all users, which settles last.
        surrogate_momentum: The momentum of those designs for groups.
        log_power_changes: The natural logarithms of the lower powers that are tried, over the budget.
        log_gain_changes: The same for the gain of an active surface.
        rotations: The number of common IRS phases under which the best surrogate design is tried.
        lone_users: The number of users who are each tried alone.
        lone_rotations: The number of common IRS phases for each of them.
        lone_round: The steps of Adam from those, and the number of the best that take them.
        coordinate_steps: The element-wise steps from each initial point.
        adam_rounds: The steps and the number of starts of each round of Adam that follows.
        long_adam_rounds: The same under coupling or constraints, which the surrogate leaves out.
        local_steps: The steps of a local search among discrete states in that case.
        snr_offsets_db: The SNR offsets of further initial points, which serve other numbers of streams.
        offset_steps: The steps of Adam at each offset.
        annealing_weights: The proximal weight of each round of annealing. Interfering users need some.
        last_step_scale: The factor on Adam's step sizes after a search among discrete states.
        quick_rotations: The number of common IRS phases that :class:`GeneralRefiner` tries.
        quick_coordinate_steps: The element-wise steps that it takes from the best.
        scenario_rounds: The rounds of Adam in :class:`TwoTimescale`. The first takes all starts.
        proximal_weight: The first weight that keeps an element near its setting in an element-wise step.
        proximal_decrease: The factor on that weight after a step that gained.
        proximal_increase: The factor after a step that lost.
        least_gain: The least gain for which an element moves. A smaller one is rounding.
        annealing_noise: The standard deviation of the noise on the gradient at the start of annealing.
        neighbours: The number of changes that a step of the local search evaluates.
    """

    # One user on the ideal surface.
    first_steps: int = 16
    second_starts: int = 8
    second_steps: int = 40
    hybrid_starts: int = 4
    beam_steps: int = 4
    hybrid_steps: int = 16
    start_noise: float = 4.0
    quick_momentum: float = 0.7

    # Several users on the ideal surface. A user who is preferred or selected has the weight one.
    pattern_steps: int = 4
    other_irs_weight: float = 0.1
    other_power: float = 0.3
    uniform_power: float = 0.1
    unselected_irs_weight: float = 0.02
    unselected_power: float = 0.001
    short_ascent: int = 50
    few_users: int = 4
    few_phases: int = 400
    optimum_steps: int = 24
    rounding_steps: int = 3

    # The surrogate problem, which gives the initial points for any other surface or objective.
    optima: int = 16
    warm_start_steps: int = 10
    short_steps: int = 4
    shared_steps: int = 18
    surrogate_momentum: float = 0.5
    log_power_changes: Numbers = (-1.5, -3.0, -5.0, -7.0, -10.0, -14.0)
    log_gain_changes: Numbers = (2.0, -2.0, -4.0, -6.0, -8.0, -11.0)

    # The search by autograd.
    rotations: int = 12
    lone_users: int = 8
    lone_rotations: int = 6
    lone_round: Stage = (30, 4)
    coordinate_steps: int = 4
    adam_rounds: tuple[Stage, ...] = ((12, 6), (30, 3))
    long_adam_rounds: tuple[Stage, ...] = ((30, 16), (100, 6))
    local_steps: int = 6
    snr_offsets_db: Numbers = (15.0, 5.0, -5.0)
    offset_steps: int = 12
    annealing_weights: Numbers = (0.0, 0.25)
    last_step_scale: float = 0.3
    quick_rotations: int = 4
    quick_coordinate_steps: int = 2
    scenario_rounds: tuple[Stage, ...] = ((30, 1), (40, 4))

    # The element-wise steps. Weights, gains and noise are relative to the rms of the gradient.
    proximal_weight: float = 0.1
    proximal_decrease: float = 0.45
    proximal_increase: float = 3.5
    least_gain: float = 1e-05
    annealing_noise: float = 0.4
    neighbours: int = 12


DEFAULT_SEARCH = SearchTuning()
