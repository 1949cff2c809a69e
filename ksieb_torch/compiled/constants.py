"""Every number and function from outside this package that is built into a kernel.

The cache of machine code is named after their values and their code.
"""

from ksieb_torch.data.batch import HEAVIEST, LEAST_PROPENSITY
from ksieb_torch.data.inputs import LARGEST
from ksieb_torch.effects.filtering import filter_rows
from ksieb_torch.effects.layout import COLUMN_BITS, LARGEST_MULTIPLIER
from ksieb_torch.effects.level import (
    BIAS_IN_DEVIATIONS,
    BIAS_IN_LOGITS,
    COMMON_ERROR,
    LATEST_ROWS,
    LEAST_BLOCK,
    LEAST_STEP,
    MOST_LOGIT_DRIFT,
    NOISE_DISCOUNT,
    SURPRISE,
    SWITCH_RATE,
    USUAL_ROWS,
    WAKING_EVIDENCE,
    WINDOWS,
    is_surprising,
)
from ksieb_torch.effects.snapshot import LEADING
from ksieb_torch.exploration.auto import GREED as AUTO_GREED
from ksieb_torch.exploration.auto import WHOLE
from ksieb_torch.exploration.base import TIE
from ksieb_torch.exploration.squarecb import GREED
from ksieb_torch.functional.cholesky import JITTER_GROWTH, LEAST_JITTER
from ksieb_torch.functional.families.binary import INTERCEPT_BONUS as BINARY_BONUS
from ksieb_torch.functional.families.binary import (
    LEAST_INFORMATION,
    LEAST_PRECISION,
    MODE_STEPS,
    MOST_LOGIT,
    NOVELTY,
)
from ksieb_torch.functional.families.real import INTERCEPT_BONUS as REAL_BONUS
from ksieb_torch.functional.hashing import mix
from ksieb_torch.functional.moments import NEGLIGIBLE, deviation
from ksieb_torch.history.recent import BLOCK, GREEDY
from ksieb_torch.history.replay import (
    ARM,
    OFFSET,
    PAGE,
    POSITION,
    REWARD,
    ROUND,
    SAMPLE_WEIGHT,
    WEIGHT,
)
from ksieb_torch.history.spells import (
    CHANGES,
    LAST_ARM,
    ROWS,
    SHORTEST_SPELL,
    TELLING_CHANGES,
    TURNS,
    USUAL_RUNS,
    is_long,
)
from ksieb_torch.positions.bias import LEAST_SLOPE
from ksieb_torch.stack.sample import ROUNDING
from ksieb_torch.stack.search import (
    FREE,
    INDEX,
    INTERCEPT,
    LEAST_GAIN,
    LINK,
    LOOSEST,
    LOOSEST_ON_LOGITS,
    MAX_HALVINGS,
    N_LANDMARKS,
    SAME_START_DEGREES,
    STIFFEST,
)
from ksieb_torch.stack.standings import LARGEST_BATCH, PULLS_PER_PULL, cap
