"""Choose λ from the data, as the ratio of match noise to tile strain.

Take the matches to have noise of variance σ² / weight, and the tiles a strain of variance τ².
Then the regularised solve is the most probable montage when λ = σ² / τ². Both are estimated
from the solve itself, by maximising the evidence (MacKay, *Bayesian Interpolation*, 1992):
the residuals give σ² and the strains τ², each over the degrees of freedom that it really has.
"""

import math

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import Progress

from .system import System

LAM_DECADES = (-8, 2)
"""The range of λ, in powers of ten about the natural λ. Beyond it nothing changes any more."""
_START = 1e-3
"""The middle of that range, on a logarithmic scale."""
_MOST_ROUNDS = 12
"""Each round costs a factorisation."""
_LONGEST_STEP, _STRIDE = 4.0, 3.0
"""In log λ: the most that one round moves, and how far it moves where the secant is no guide."""
_LEAST_SLOPE = 1e-3
"""A secant that falls by less is flat, and points to no root."""
_SETTLED = 0.02
"""A smaller step in log λ is 2%, which is about what rounding to two digits takes away."""
_MOST_EXACT_UNKNOWNS = 200
"""Up to so many, the trace is exact, at the cost of one right-hand side for each."""
_PROBE_ENTRIES, _LEAST_PROBES = 40_000, 4
"""Beyond, random probes hold as many entries in all as the largest exact set, in at least 4."""
_NO_FREEDOM, _NO_STRAIN = 1e-6, 1e-22
"""Degrees of freedom, and a sum of squared strains, that are zero but for rounding."""
_LEAST_VARIANCE = 1e-300
"""Keeps the logarithm finite where the matches fit exactly."""


def choose_lam(system: System, progress: Progress) -> float:
    """Find the λ that equals its own estimate of σ² / τ².

    In log λ, this is the root of the *pull*: the estimate less the λ that it was made at. Secant
    steps seek it, and bisection takes over when one leaves the range that is left.
    """
    low, high = (math.log(system.natural_lam * 10.0**decade) for decade in LAM_DECADES)
    probes = _probes(system)
    log_lam = math.log(system.natural_lam * _START)
    last_log_lam, last_pull = None, 0.0
    for _ in range(_MOST_ROUNDS):
        progress("Choosing λ", 0.7)
        pull = _log_ratio(system, math.exp(log_lam), probes) - log_lam
        if pull > 0:
            low = log_lam
        else:
            high = log_lam
        if last_log_lam is None:
            step = pull
        else:
            slope = (pull - last_pull) / (log_lam - last_log_lam)
            step = -pull / slope if slope < -_LEAST_SLOPE else math.copysign(_STRIDE, pull)
        last_log_lam, last_pull = log_lam, pull
        log_lam += max(-_LONGEST_STEP, min(step, _LONGEST_STEP))
        if not low < log_lam < high:
            log_lam = (low + high) / 2
        if abs(log_lam - last_log_lam) < _SETTLED:
            break
    return rounded(math.exp(log_lam))


def rounded(lam: float) -> float:
    """Keep two digits, so that the number shown is the number used."""
    return float(f"{lam:.1e}")


def _probes(system: System) -> Floats:
    """Make ``(N, k, n)`` vectors whose outer products sum to the identity, or do on average.

    The sum of ``vᵀ A v`` over them is then the trace of A (Hutchinson's estimator). They cover
    the unknowns that λ acts on, and are seeded, so that runs repeat.
    """
    penalised = (system.parts.basis.penalty > 0) & ~system.fixed[:, None]
    unknowns = int(penalised.sum())
    if unknowns <= _MOST_EXACT_UNKNOWNS:
        columns = np.eye(unknowns, max(unknowns, 1))
    else:
        number = max(_LEAST_PROBES, _PROBE_ENTRIES // unknowns)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (unknowns, number))
        columns = signs / number**0.5
    probes = np.zeros((*penalised.shape, columns.shape[1]))
    probes[penalised] = columns
    return probes


def _log_ratio(system: System, lam: float, probes: Floats) -> float:
    """Estimate ``log(σ² / τ²)`` from the solution at one λ."""
    parts, free = system.parts, ~system.fixed
    matches = parts.matches
    step, _ = system.step(lam)
    informative = (parts.weight > 0) & (free[matches.p_tile] | free[matches.q_tile])
    strain_freedom = _fitted_unknowns(system, lam, probes)
    noise_freedom = informative.sum() - _free_translations(system) - strain_freedom
    misfit = (parts.weight * abs(matches.gaps(system.transforms(step))) ** 2)[informative].sum()
    strain = float((parts.basis.penalty * abs(step) ** 2).sum())
    if min(noise_freedom, strain_freedom) < _NO_FREEDOM or strain < _NO_STRAIN:
        return math.log(lam) + _LONGEST_STEP  # Nothing shows a strain: stay stiff.
    noise_variance = max(misfit / noise_freedom, _LEAST_VARIANCE)
    return math.log(noise_variance / (strain / strain_freedom))


def _fitted_unknowns(system: System, lam: float, probes: Floats) -> float:
    """Count the penalised unknowns that the matches decide, each by its share (MacKay's γ).

    The prior decides the rest, ``trace(λS K⁻¹)``, where K is the regularised matrix.
    """
    scaled = probes * np.sqrt(lam * system.parts.basis.penalty)[..., None]
    left_to_prior = (scaled * system.matrix(lam).solve(scaled).real).sum()
    return float((probes**2).sum() - left_to_prior)


def _free_translations(system: System) -> int:
    """Count the translations that the matches alone decide: not that of a group as a whole."""
    if system.parts.basis.penalty[:, 0].any():
        return 0
    floating_groups = np.bincount(system.parts.prior.labels, system.fixed) == 0
    return int((~system.fixed).sum() - floating_groups.sum())
