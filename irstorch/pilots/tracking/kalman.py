"""The two scalar Kalman filters that each particle of a tracker carries. Training fits their variances.

A user's direction is a pair of spatial frequencies ``f``, and its gain a real amplitude ``a``::

    f[t] = f[t - 1] + v[t - 1] + jitter,        v[t] = v[t - 1] + acceleration
    a[t] = mean[t] * (1 + fading),              mean[t] = mean[t - 1] * (1 + drift)

Given a path of directions, the velocity ``v`` and the mean amplitude are Gaussian.
"""

from typing import NamedTuple

from torch import Tensor

# The degrees of freedom of the steps' Student's t distribution. Its heavy tails allow for turns.
DEGREES_OF_FREEDOM = 4


class Gaussian(NamedTuple):
    mean: Tensor
    variance: Tensor

    def observed(self, value: Tensor, noise: Tensor) -> "Gaussian":
        """The posterior after seeing ``value``, which is this variable plus noise of that variance."""
        gain = self.variance / (self.variance + noise)
        return Gaussian(self.mean + gain * (value - self.mean), gain * noise)

    def widened(self, variance: Tensor) -> "Gaussian":
        return Gaussian(self.mean, self.variance + variance)

    def student_nll(self, value: Tensor) -> Tensor:
        """The negative log-likelihood of ``value`` under Student's t of this scale, up to a constant."""
        squared = (value - self.mean).square() / (DEGREES_OF_FREEDOM * self.variance)
        return self.variance.log() / 2 + (DEGREES_OF_FREEDOM + 1) / 2 * squared.log1p()


class Noises(NamedTuple):
    """The variances in the model above.

    Attributes:
        speed: ``[..., 2]``, of ``v`` for a user who has just been found.
        jitter, acceleration: ``[..., 2]``, in squared cycles per element and frame.
        fading, drift: ``[...]``, relative to the squared mean amplitude.
        clutter: ``[...]``, likewise: the power that scattered paths add to a pilot.
    """

    speed: Tensor
    jitter: Tensor
    acceleration: Tensor
    fading: Tensor
    drift: Tensor
    clutter: Tensor
