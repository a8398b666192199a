"""The tuning constants of the posterior over directions, and of the particle filter."""

from dataclasses import dataclass

from ..numerics import Tuning
from ..optim import Numbers


@dataclass(frozen=True)
class SensingTuning(Tuning):
    """Holds the constants of the posterior in :class:`ActiveSensing` and :class:`BayesianPursuit`.

    The defaults were chosen by the rate on validation channels. Pass the changed ones as
    ``ActiveSensing(tuning={"clutter_share": 0.05})``. Grid densities are in points for each beamwidth, and a
    table's size is the number of pairs of an IRS element and an RX antenna.

    Args:
        arrival_density: The density of the grid of arrivals.
        departure_density: The density of the grid of departures.
        fine_arrival_density: That of the arrivals in a fine table, which a link without a phase reference
            needs.
        fine_departure_density: That of the departures from the IRS, in a small or a fine table.
        small_table: The largest table that counts as small.
        largest_fine_table: The largest table that may be fine.
        direct_discount: The factor on the information of a probe of the direct link. The route via the IRS
            loses more from a search that is left half done.
        clutter_share: The fraction of a slot's energy that counts as noise.
        moduli_clutter_share: The same without a phase reference, where the grids are finer.
        learned_clutter_share: The same under learned probes, before a network scales it.
        noise_margin: Energy up to this multiple of the noise's is no sign of a path.
        least_snr_db: Weights whose gains would give the link a lower SNR get a warning.
        most_snr_db: So do weights that would give it a higher one.
        slots_to_learn_probes: The fewest slots of a training step. Fewer leave the four real unknowns of a
            path open.
        slots_to_mix_prior: The budget from which a part of the prior is uniform.
        uniform_prior_share: The weight of that part, which limits the loss from wrong weights.
        site_uniform_prior_share: The same where the TX-IRS link tells the site from others.
        pair_weight: The weight of each weaker pair of paths, when the IRS is shared among them.
        sharing_steps: The steps of the digital ascent that shares it.
        sharing_factor: Estimates overrate a shared IRS, so its rate must be higher by this factor.
        sharing_margin: It must also be higher by so many bit/s/Hz.
        confidence_exponent: The power of its probability by which a doubtful path is scaled, so that it gets
            no stream.
        feed_weight: The weight of the beam to the IRS, as a target for the spare TX chains.
        departure_weight: That of the other likely departures.
        direct_departures: The number of likely departures of the direct link among them.
        reflected_arrival_weight: The weight of likely arrivals from the IRS, as targets for the spare RX
            chains.
        direct_arrival_weight: That of likely arrivals of the direct link.
        group_clutter_share: For groups, the fraction of a slot's energy that counts as noise.
        shaping_steps: The steps that shape each shared probe.
        dense_density: The density of the departures that a gain of known phase needs.
        largest_dense_table: The largest table that gets that density.
        slots_to_measure: The budget from which users with analog beams spend the last slot on their direct
            links.
        group_starts: The number of users at whom the IRS is first aimed.
        group_steps: The steps of the design from each of those. Twice as many change the rate by under 0.1%.
        strengths: The powers of a random reflection beside a static path, as hypotheses.
        diffuse_share: The fractions of that power which are no plane wave, as hypotheses.
        static_density: The density of the grid of that plane wave's directions.
        error_floor: The error of any modulus beside the noise, which is 0.04 dB by default.
        linearization_error: The fraction of the diffuse power that a wrong phase reference leaves as error.
        residual_variances: The variances of the error without a static path, as hypotheses.
        least_odds: The log-likelihood ratio that a static path needs over those.
        least_amplitude: The amplitude that it needs over the noise's, which alone reads as a steady 0.9.
    """

    # The grids.
    arrival_density: float = 1.25
    departure_density: float = 1.5
    fine_arrival_density: float = 2.0
    fine_departure_density: float = 3.0
    small_table: int = 128
    largest_fine_table: int = 8192

    # The likelihood and the prior. A likelihood fit of the clutter loses up to half the rate.
    direct_discount: float = 0.5
    clutter_share: float = 0.09
    moduli_clutter_share: float = 0.02
    learned_clutter_share: float = 0.02
    noise_margin: float = 1.5
    least_snr_db: float = -60.0
    most_snr_db: float = 90.0
    slots_to_learn_probes: int = 3
    slots_to_mix_prior: int = 16
    uniform_prior_share: float = 0.4
    site_uniform_prior_share: float = 0.1

    # The design for the estimated paths. Weights are relative to that of a stream.
    pair_weight: float = 0.8
    sharing_steps: int = 6
    sharing_factor: float = 1.05
    sharing_margin: float = 0.2
    confidence_exponent: float = 4.0
    feed_weight: float = 0.001
    departure_weight: float = 0.15
    direct_departures: int = 6
    reflected_arrival_weight: float = 0.5
    direct_arrival_weight: float = 0.2

    # Groups.
    group_clutter_share: float = 0.02
    shaping_steps: int = 6
    dense_density: float = 6.0
    largest_dense_table: int = 256
    slots_to_measure: int = 6
    group_starts: int = 4
    group_steps: int = 12

    # A static path between single antennas. Moduli are in units of their mean.
    strengths: Numbers = (0.003, 0.012, 0.05, 0.2, 0.8, 3.0)
    diffuse_share: Numbers = (0.01, 0.1, 0.4, 0.9)
    static_density: float = 3.0
    error_floor: float = 0.005
    linearization_error: float = 0.1
    residual_variances: Numbers = (0.01, 0.04, 0.16)
    least_odds: float = 1.5
    least_amplitude: float = 2.5


@dataclass(frozen=True)
class FilterTuning(Tuning):
    """Holds the constants of the particle filter in :class:`Tracker`.

    The defaults were chosen by the validation rate at one and two slots. Lengths are in beamwidths. Pass the
    changed ones as ``Tracker(system, tuning={"roughening": 0.1})``.

    Args:
        redrawn_share: The fraction of the particles that is drawn from the prior in each frame.
        lost_probability: Their total weight, which is the probability that the user is lost.
        tempering: Resampling follows this power of the weights, which keeps unlikely hypotheses.
        kernel_width: The distance by which a draw from the prior leaves its training example.
        amplitude_spread: The relative standard deviation of such a draw's amplitude.
        roughening: The noise on each step, so that resampled particles part again.
        clutter_share: The fraction of a slot's energy that counts as noise, as no particle is exact.
        blocking_probability: The probability that a blockage begins in a frame.
        clearing_probability: The probability that it ends in a frame.
        blocked_share: The mean fraction of the power that passes a blockage.
        probe_beams: The number of likely directions whose beams are summed in a probe.
        probe_offset: The offset of each beam, since a beam's peak tells nothing of the direction.
        probe_candidates: The number of such probes, of which the most informative is sent.
        draws: The number of draws from the posterior on which a beam is chosen, at least ``probe_beams *
            probe_candidates``.
        beam_steps: The steps that improve the data beam on those draws.
    """

    redrawn_share: float = 0.3
    lost_probability: float = 0.02
    tempering: float = 0.5
    kernel_width: float = 0.2
    amplitude_spread: float = 0.12
    roughening: float = 0.08
    clutter_share: float = 0.04
    blocking_probability: float = 0.002
    clearing_probability: float = 0.15
    blocked_share: float = 0.003
    probe_beams: int = 6
    probe_offset: float = 0.35
    probe_candidates: int = 4
    draws: int = 48
    beam_steps: int = 2


DEFAULT_SENSING = SensingTuning()
