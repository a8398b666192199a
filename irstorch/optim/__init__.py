"""Optimisation of a design: one ``Problem``, one ``multistart`` driver, and the rules by which it steps.

``forward/`` is the forward model, ``steps/`` the step rules, and ``starts/`` the initialisations. The
searches in ``single_user.py``, ``multi_user.py`` and ``general.py`` are put together from those.
"""
