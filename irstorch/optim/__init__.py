"""Optimisation of a design: one ``Problem``, one ``multistart`` driver, and the rules by which it steps.

``forward/`` is the forward model, ``steps/`` the step rules, and ``starts/`` the initialisations. The
searches in ``single_user.py``, ``multi_user.py`` and ``general.py`` are put together from those.
"""

from .driver import Round, multistart
from .fixed_irs import STEPS, Projection, design_for_irs, design_under, for_group
from .forward.variables import Variables
from .general import shared_surface_search
from .problem import Problem, differentiable
from .single_user import closed_form
from .starts.digital_ascent import StepSizes, WarmStart, default_schedule, digital_ascent
from .starts.irs_patterns import EVEN_SHARES, PAIRS, share_pairs
from .starts.zero_forcing import zero_forcing_design
from .steps.adam import State
from .steps.ascent import SHORT_MOMENTUM, Damping, ascend, improve
from .steps.stochastic_wmmse import SampledProblem, stochastic_wmmse
from .tuning import Numbers, SearchTuning
