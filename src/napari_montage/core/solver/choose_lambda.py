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

_RANGE = (1e-8, 1e2)
"""The search range, in units of the natural λ. Beyond it the solution no longer changes."""


def choose_lam(system: System, progress: Progress) -> float:
    """Find the λ that equals its own estimate of σ² / τ²."""
    low, high = (math.log(system.natural_lam * share) for share in _RANGE)
    probes = _probes(system)
    now, last = math.log(system.natural_lam * 1e-3), None
    for _ in range(12):
        progress("Choosing λ", 0.7)
        pull = _log_ratio(system, math.exp(now), probes) - now
        low, high = (now, high) if pull > 0 else (low, now)
        step = pull
        if last is not None:  # The secant; where the pull is not easing, stride on.
            slope = (pull - last[1]) / (now - last[0])
            step = -pull / slope if slope < -1e-3 else math.copysign(3.0, pull)
        last = now, pull
        now += max(-4.0, min(step, 4.0))
        if not low < now < high:
            now = (low + high) / 2
        if abs(now - last[0]) < 0.02:
            break
    return rounded(math.exp(now))


def rounded(lam: float) -> float:
    """Keep two digits, so that the number shown is the number used."""
    return float(f"{lam:.1e}")


def _probes(system: System) -> Floats:
    """Make ``(N, k, n)`` vectors whose outer products sum to the identity, or do on average."""
    penalised = (system.terms.basis.penalty > 0) & ~system.fixed[:, None]
    unknowns = int(penalised.sum())
    if unknowns <= 200:
        columns = np.eye(unknowns, max(unknowns, 1))
    else:
        number = max(4, 40_000 // unknowns)
        columns = np.random.default_rng(0).choice([-1.0, 1.0], (unknowns, number)) / number**0.5
    probes = np.zeros((*penalised.shape, columns.shape[1]))
    probes[penalised] = columns
    return probes


def _log_ratio(system: System, lam: float, probes: Floats) -> float:
    """Estimate ``log(σ² / τ²)`` from the solution at one λ."""
    terms = system.terms
    step, _ = system.step(lam)
    scaled = probes * np.sqrt(lam * terms.basis.penalty)[..., None]
    left_to_prior = (scaled * system.matrix(lam).solve(scaled).real).sum()
    fitted = float((probes**2).sum() - left_to_prior)
    free = ~system.fixed
    floating = np.bincount(terms.prior.labels, system.fixed) == 0
    shifts = 0 if terms.basis.penalty[:, 0].any() else free.sum() - floating.sum()
    informative = (terms.weight > 0) & (free[terms.matches.p_tile] | free[terms.matches.q_tile])
    spare = informative.sum() - shifts - fitted
    misfit = (terms.weight * abs(terms.matches.gaps(system.transforms(step))) ** 2)[informative]
    strain = float((terms.basis.penalty * abs(step) ** 2).sum())
    if min(spare, fitted) < 1e-6 or strain < 1e-22:  # Nothing shows a strain: stay stiff.
        return math.log(lam) + 4.0
    return math.log(max(misfit.sum() / spare, 1e-300) / (strain / fitted))
