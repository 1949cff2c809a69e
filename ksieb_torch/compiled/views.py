"""The components' state as kernels see it. Fields are named as the components name them."""

from typing import NamedTuple

from ksieb_torch.compiled.lanes import Counts, Floats

RBF, MATERN32, MATERN52 = range(3)
LEAST, MOST, SPREAD = range(3)
GROUP, MARGIN, CAP = range(3)
AUTO, EPSILON_GREEDY, SQUARECB = range(3)


class Options(NamedTuple):
    """What stays as it is until a change of family."""

    kernel: int
    is_binary: bool
    origin: float
    span: float
    optimism: float


class Design(NamedTuple):
    centre: Floats
    inverse_length_scale: Floats
    landmarks: Floats
    nystrom: Floats


class Scoring(NamedTuple):
    """A snapshot that explores."""

    options: Options
    centre: Floats
    reach: Floats
    design: Design
    solver: Floats
    noise: Floats
    between_arms: Floats
    landmarks: Floats
    lines: Floats
    kernel_coefficients: Floats
    curve_weight: Floats
    totals: Floats
    rewards: Floats
    """The curves' limits, and the spread."""
    level: Floats
    """What ``solver`` and ``lines`` leave out."""
    standing: Floats
    memory: float


class Exploring(NamedTuple):
    explorer: int
    standing: Floats
    """``[3, L]``, or with no columns if the choices have none."""
    memory: float


class Winsoriser(NamedTuple):
    centre: Floats
    reach: Floats
    beyond: Floats


class Featurizer(NamedTuple):
    origin: Floats
    sums: Floats


class Features(NamedTuple):
    winsoriser: Winsoriser
    featurizer: Featurizer
    last_check: Counts


class Rewards(NamedTuple):
    origin: Floats
    sums: Floats
    range: Floats


class Weights(NamedTuple):
    sums: Floats
    largest_weight: Floats
    weight_power: float
    min_propensity: float


class Replay(NamedTuple):
    pool: Floats
    ids: Counts
    extra: Floats
    pages: Counts
    pages_taken: Counts
    seen: Counts
    total: Counts
    capacity: int


class Recent(NamedTuple):
    sums: Floats
    blocks: Counts


class History(NamedTuple):
    features: Features
    rewards: Rewards
    weights: Weights
    replay: Replay
    recent: Recent
    mass: Floats


class Solver(NamedTuple):
    matrix: Floats
    jitter: Floats


class Regression(NamedTuple):
    design: Design
    scale: Floats
    noise: Floats
    prior: Floats
    gram: Floats
    coefficients: Floats
    solver: Solver


class Curves(NamedTuple):
    landmarks: Floats
    nystrom: Floats
    gram: Floats
    ridge: Floats
    anchor: Floats
    slope: Floats
    meat: Floats
    anchored: Counts
    solver: Solver


class Stacking(NamedTuple):
    sums: Floats
    ridge: Floats
    deviance: Floats


class Schedule(NamedTuple):
    wait: Floats


class Stack(NamedTuple):
    base: Regression
    line: Regression
    has_surface: bool
    curves: Curves
    stacking: Stacking
    schedule: Schedule


class Positions(NamedTuple):
    factor: Floats
    lift: Floats
    origin: Floats
    own: Floats
    cross: Floats
    mass: Floats
    wait: Floats


class Level(NamedTuple):
    now: Floats
    variance: Floats
    usual: Floats
    evidence: Floats
    filters: Floats
    block: Floats
    block_rows: Counts
    noise: Floats
    rows: Floats
    latest_reward: Floats


class Spells(NamedTuple):
    reward: Floats
    run: Counts


class Standings(NamedTuple):
    batch_size: Counts


class Model(NamedTuple):
    options: Options
    history: History
    stack: Stack
    positions: Positions
    level: Level
    spells: Spells
    standings: Standings


class Weighing(NamedTuple):
    """A snapshot of the effects, with an index of their table."""

    column: Counts
    left: Counts
    right: Counts
    differs: Counts
    centre: Floats
    inverse_scale: Floats
    prior: Floats
    """``[m, 2]``."""
    noise: float
    attenuation: float
    optimism: float
    places: Counts
    keys: Counts
    evidence: Floats
    inflation: float


class Effects(NamedTuple):
    weighing: Weighing
    term: Counts
    left: Counts
    size: Counts
    covered: Counts
    limits: Counts
    sums: Floats
    counts: Counts
    arrivals: Counts


class Fingerprints(NamedTuple):
    rows: Floats
    stride: Counts


class Rows(NamedTuple):
    """A batch."""

    x: Floats
    """The dense numbers, and then any extra ones."""
    ids: Counts
    arm: Counts
    reward: Floats
    propensity: Floats
    sample_weight: Floats
    position: Counts
    order: Counts
    """In which the rows are to be held."""
    offset: Floats
    weight: Floats
    """This and the rest are filled in by the kernels."""
    fitted: Floats
    leverage: Floats
    robustness: Floats
