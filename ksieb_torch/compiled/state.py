"""The components' state as kernels see it. Fields are named as the components name them."""

from typing import NamedTuple

import numpy as np
import torch

from ksieb_torch.compiled.lanes import Counts, Floats
from ksieb_torch.functional import kernels
from ksieb_torch.functional.families import Family
from ksieb_torch.functional.families.binary import Binary
from ksieb_torch.functional.families.real import Real
from ksieb_torch.functional.outlook import Outlook
from ksieb_torch.functional.single_index import N_LANDMARKS
from ksieb_torch.functional.tensors import to_host

KERNELS = (kernels.rbf, kernels.matern32, kernels.matern52)
RBF, MATERN32, MATERN52 = range(3)
NOISE, APART, LEAST, MOST, SPAN, SPREAD = range(6)


def serves(device: torch.device, family: Family, kernel: kernels.Kernel = kernels.rbf) -> bool:
    """Whether there are twins for these. What has none runs on tensors."""
    return device.type == "cpu" and type(family) in (Real, Binary) and kernel in KERNELS


class Rules(NamedTuple):
    """What stays as it is until a refit, or a change of family."""

    kernel: int
    two_valued: bool
    optimism: float


class Design(NamedTuple):
    centre: Floats
    stretch: Floats
    landmarks: Floats
    nystrom: Floats


class Scoring(NamedTuple):
    """An :class:`Outlook`."""

    rules: Rules
    centre: Floats
    reach: Floats
    design: Design
    solver: Floats
    landmarks: Floats
    lines: Floats
    bends: Floats
    trust: Floats
    totals: Floats
    numbers: Floats

    @classmethod
    def of(cls, outlook: Outlook) -> "Scoring":
        """With memory of its own."""
        predictor = outlook.predictor
        curves, scale = predictor.curves, predictor.scale

        if curves.landmarks.shape[1] != N_LANDMARKS:
            raise ValueError(f"a curve must have {N_LANDMARKS} landmarks")

        def own(*tensors: torch.Tensor) -> list[Floats]:
            return [to_host(tensor).copy() for tensor in tensors]

        kernel = KERNELS.index(predictor.kernel)
        rules = Rules(kernel, scale.family.two_valued, float(outlook.optimism))
        fits = own(outlook.solver, curves.landmarks, curves.lines, curves.bends)
        fits += own(predictor.trust[:, 0], outlook.doubt.totals)
        variances = map(float, (outlook.doubt.noise, outlook.doubt.apart))
        fits.append(np.array([*variances, *predictor.limits, scale.span, outlook.spread]))
        (centre, reach), design = own(*predictor.bounds), Design(*own(*predictor.design))
        return cls(rules, centre, reach, design, *fits)


class Envelope(NamedTuple):
    centre: Floats
    reach: Floats
    beyond: Floats


class Featurizer(NamedTuple):
    origin: Floats
    sums: Floats


class Solver(NamedTuple):
    matrix: Floats
    jitter: Floats


class Regression(NamedTuple):
    design: Design
    scale: Floats
    own: Floats
    noise: Floats
    prior: Floats
    gram: Floats
    coefficients: Floats
    solver: Solver


class Head(NamedTuple):
    landmarks: Floats
    nystrom: Floats
    gram: Floats
    ridge: Floats
    anchor: Floats
    slope: Floats
    meat: Floats
    feature_scale: Floats
    anchored: Counts
    solver: Solver


class Guard(NamedTuple):
    sums: Floats
    doubt: Floats
    deviance: Floats


class Held(NamedTuple):
    pool: Floats
    pages: Counts
    pages_taken: Counts
    seen: Counts
    total: Counts
    capacity: int


class Schedule(NamedTuple):
    mass: Floats
    wait: Floats


class Ledger(NamedTuple):
    sums: Floats
    largest_weight: Floats
    weight_power: float
    min_propensity: float


class Rewards(NamedTuple):
    origin: Floats
    sums: Floats
    range: Floats
    values: Floats


class Positions(NamedTuple):
    factor: Floats
    lift: Floats
    origin: Floats
    own: Floats
    cross: Floats
    mass: Floats
    wait: Floats


class Fingerprints(NamedTuple):
    rows: Floats
    stride: Counts


class State(NamedTuple):
    """The default model."""

    rules: Rules
    envelope: Envelope
    featurizer: Featurizer
    linear: Regression
    surface: Regression
    head: Head
    guard: Guard
    held: Held
    schedule: Schedule
    ledger: Ledger
    rewards: Rewards
    positions: Positions
    last_look: Counts
    pass_size: int

    def scoring(self) -> Scoring:
        """On the state's own memory, with blanks for what is derived from it."""
        base = self.surface if len(self.surface.gram) else self.linear
        n_arms, width = self.head.anchor.shape[:2]
        shapes = (n_arms, 4, width), (n_arms, 2, N_LANDMARKS), n_arms, (2, n_arms), SPREAD + 1
        return Scoring(
            self.rules,
            self.envelope.centre,
            self.envelope.reach,
            base.design,
            base.solver.matrix,
            self.head.landmarks,
            *(np.zeros(shape) for shape in shapes),
        )
