"""Every number by which screening judges, but for those that are settings.

The first group follows from stated error rates. The rest were fitted to the attacks and the honest
runs of benchmarks/attacks.py. benchmarks/thresholds.py halves and doubles each of them, and counts
the false flags and the missed attackers, so run it after a change.

A *walk* is how far SGD's noise moves a device in one round; see `SgdNoise`. Distances are between
updates that are scaled to unit length.
"""

from math import log, sqrt
from statistics import NormalDist

_quantile = NormalDist().inv_cdf

# Derived from error rates

# The median of |x| for a standard normal x, by which a median deviation gives a standard one.
MEDIAN_DEVIATION = _quantile(0.75)
# A complex Gaussian estimation error passes so many times its RMS once in 10,000 times.
ESTIMATION_ERRORS = sqrt(-log(1e-4))
# Ageing is allowed for up to this quantile of Student's t, and so is too little once in 100 times.
AGEING_CONFIDENCE = 1 - 1e-2
# An honest cosine lies so many median deviations below the usual one once in 1,000 times.
COSINE_DEVIATIONS = _quantile(1 - 1e-3) / MEDIAN_DEVIATION

# Fitted: soft estimates

SINR_TO_SUSPECT = 1.0  # An estimate's signal-to-error ratio, from which it is compared at all.
SINR_TO_ACCUSE = 10.0  # That from which it may accuse its device.
SINR_TO_SALVAGE = 2.0  # That of one that a step is built from for want of a better one.
BIAS_TO_USE = 0.05  # The share of its length that the other updates may add, to build a step.
BIAS_TO_ACCUSE = 0.25  # The same, to accuse.

# Fitted: power, and the payload against the audit

POWER_RATIO = 2.0  # Over what a device's precoder explains.
AGEING_PEAK = 1.5  # What ageing may add to a power that passes both the one before and after.
MISMATCH = 0.25  # The share of an update's power by which its payload may differ from it.
LEAST_MISMATCH = 0.01  # The share of a whole model's power that is always allowed.
MISMATCH_OVER_USUAL = 10.0  # So many times the median device's is what the radios may do.
RESIDUAL = 2.0  # What the rebuilt payload may leave, over the noise.
DUAL_RIDGE = 0.01  # Keeps two copies of one update from making each other's duals huge.

# Fitted: lengths

ADAM_WALK = 0.15  # Adam's walk over that of pure noise, as SGD's is in the built-in model.
USUAL_WALK = 0.35  # With a task's own training, a walk is this share of the usual length.
GROWTH = 0.65  # A length usually grows as this power of the steps: 0.5 for a walk, 1 for a drift.
LEAST_DRIFT_GROWTH = 0.8  # The same power for a drift that slows as it goes.
SHORTER_WALKS = 0.4  # By so many walks chance widens the range of honest lengths at its low end.
LONGER_WALKS = 1.5  # The same at its high end.
IDLE = 0.005  # Below this share of the usual length, a device has nothing left to learn.
ROUNDING_ENERGIES = 3.0  # An update with less than so many times its rounding's energy is nothing.
BLIND = 10.0  # If the noise allowed for hides so many times the usual length, that is said.
LARGE_SIZE = 2.0  # A declared size over so many times the median is named.

# Fitted: directions

USUAL_BLUR = 0.35  # With a task's own training: a walk over its length, for a usual distance of 1.
AGREEMENT = 0.8  # Directions this close (a cosine of 0.68) agree, however close the others are.
WALKS_APART = 3.2  # Two honest updates may be so many walks apart.
MIRRORED = -0.6  # Two updates whose whitened cosine is lower are mirror images.
WHITENING_FLOOR = 0.1  # The share of the mean power that whitening adds to each parameter's.

# Fitted: three devices, of which two may hold like classes by chance

EVEN_APART = 4.0  # Updates that are fewer walks apart show no sign of uneven classes,
EVEN_LENGTH = 10.0  # if they are also fewer walks long than this.
OPPOSED = -0.6  # An honest device's mean cosine to the other two is seldom this low.
OPPOSED_IF_EVEN = 0.2  # The same without uneven classes.
# Classes explain a gap in whitened cosine of min(GAP + GAP_STEPS / most steps, MOST_GAP), times
# (fewest steps / most steps) ** GAP_POWER.
GAP = 0.55
GAP_STEPS = 3.5
MOST_GAP = 0.9
GAP_POWER = 0.08
GLARING_DISTANCE = 3.0  # So many times screening.distance_ratio is never put down to classes.
GLARING_NORM = 2.0  # Nor is a direction whose norm ratio is above this.

# Fitted: evidence over rounds, against the momentum of the updates

DOUBTFUL = 0.3  # The evidence that brings an audit.
CONTRARY = 0.9  # The evidence that accuses.
MOST_EVIDENCE = 0.8  # From one round.
EVIDENCE_KEPT = 0.6  # From one look to the next.
HINT_KEPT = 0.8  # The same for evidence from payloads that cannot be told apart.
MOMENTUM_KEPT = 0.85  # Of the sum of the steps, from one round to the next.
SPREAD_KEPT = 0.7  # The same for the spread of the cosines.
FIRST_SPREAD = 0.2
LEEWAY = 0.2  # An honest update may oppose the momentum by this share of the usual cosine.
LEAST_COSINE = 0.05  # While the usual cosine is lower, nobody opposes.
LEAST_WALKS = 2.0  # An update that is shorter may point anywhere.
LEAST_RELATIVE_WALKS = 1.4  # The same with a task's own training: half of the usual length.
FULL_SAY = 0.75  # Devices with fewer steps than this quantile have had less say in the momentum.

# Fitted: the rule "recommended"

TWIN_TO_OTHERS = 0.03  # Two updates have one source below this share of the usual distance,
TWIN_AGAIN = 0.15  # or if their lasting difference is below this share of the usual one.
LASTING = 0.2  # Unless this share of honest differences lasts, none is expected to.
RULE_EVIDENCE_KEPT = 0.7  # What is left of evidence when its device next sends.
TWIN_DOUBT = 0.4  # Being alike twice running gives more than this, and once less.
RULE_OPPOSED = 0.3  # An honest device may oppose the others by this share of the usual agreement.
CLIP_LENGTH = 1.5  # In median lengths.
TILT = 0.4  # The RMS of each step on the trusted loss, in the log of a weight.
HEAVIEST = 2.0  # The most that a weight may become, over its own.
LIGHTEST = 0.05  # Below this share of its own, a weight is 0.
