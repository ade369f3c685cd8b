"""Every calibrated number: those that decide which model is chosen, its verdict and its intervals.

Each group names the study of `scripts/calibrate.py` that sets it. Run that study on fresh seeds after a
change. Numbers that only bound time or memory stand beside the code that they bound.
"""

# The price of bonds. Study: `ratios`.

# Nats for each complex parameter. Noise gains 1 in fixed directions, and about 2.4 where it chooses its own.
PARAMETER_PRICE = 3.0
# Nats for each stretch of a Schmidt vector. With the above, noise adds one at well under 1% of bonds.
STRETCH_PRICE = 3.5
# The shots that fits of clean states take at most, against the statistical limit.
SHOT_RATIO = 1.2

# The choice between a pure and a mixed model. Study: `noise`.

# Nats at which noise counts as found. A clean state gets there in about one test in a thousand.
NOISE_EVIDENCE = 5.0
# Nats of evidence at which a pure model has no chance.
PLAIN_NOISE_EVIDENCE = 60
# Nats of evidence, from aimed settings, that are worth the time of a mixed fit.
HINTED_NOISE_EVIDENCE = 2.0
# The nats by which a mixed model must beat the pure one, after its price.
MIXED_MARGIN = 2.5
# The same where the user asked for a pure model, and is told that it misfits.
OVERRULING_MARGIN = 6.0
# The same where the settings could hide noise.
LENIENT_MARGIN = 1.0
# There the price of noise is this share of the usual one...
LENIENT_SHARE = 0.4
# ...and at most so many nats below it.
LENIENT_DISCOUNT = 5.5
# A richer model that loses fewer nats than this, after its price, could still be the truth.
NOT_REJECTED = 15.0

# Admixtures. Study: `drawn`.

# Nats for an error string, beyond its odds and its choice. With it, 1 clean state in 200 is given one.
STRING_PRICE = 2.0
# V shots of N sites do not resolve noise of less than about this times √(N/V) in all.
RESOLUTION = 0.5

# Figures about a target. Studies: `drawn` and `gates`.

# A step allows for the fit being off by this much in the rate of any local error...
USUAL_AMOUNT = 0.02
# ...and by this much in one that the shots hardly see.
LARGEST_AMOUNT = 0.3
# The fitted model is the better centre once it gains so many standard errors on the target under errors.
OUTDONE_ERRORS = 3.0
# Two estimates contradict each other from so many standard errors, which is as rare as `FALSE_ALARMS`.
CONTRADICTION_ERRORS = 3.5
# A shadow is no use if, by the luck of the settings, it misses or overcounts this share of the target.
UNSEEN_TARGET = 0.4
# Entanglement is claimed from so many standard errors. A barely separable state gets there once in 4,000.
ENTANGLEMENT_ERRORS = 3.5

# Observables. Study: `drawn`.

# The model's value is given in place of a plain mean only if its error is so many times smaller.
MODEL_GAIN = 1.5

# General purifications. Studies: `gates` and `few`.

# One of low rank chooses its own directions, and so gains by chance so many nats more for each parameter.
FREE_CHOICE = 0.7
# Below this purity no pure state dominates...
VERY_MIXED_PURITY = 0.25
# ...and then the likeliest of all states overrules local noise if it gains so many standard errors.
OVERRULING_ERRORS = 3.0

# Weight beyond the bonds, and rival states. Study: `verdicts`.

# Standard errors at which missing weight counts as found. Its noise has long tails.
MISSING_WEIGHT_ERRORS = 5.0
# The most missing weight that noise feigns, for each unit of its share of the shots.
NOISE_PULL = 0.03
# A state within so many nats of the fit explains the shots as well: the odds are under 400 to 1.
AS_WELL = 6.0
# Past this −ln F² the likelihood is far from quadratic, and no interval was found to be calibrated.
TOO_UNCERTAIN = 0.35

# Tests of fit. Study: `accusations`.

# The p-value below which a test fails. Four tests then accuse one data set in 500.
FALSE_ALARMS = 5e-4
# Rotations jitter from so many standard errors...
JITTER_ERRORS = 4.0
# ...and from this loss of F². A slightly wrong model feigns less.
JITTER_LOSS = 0.02
# A model and a classical shadow disagree from so many standard errors, as a dozen checks have long tails...
SHADOW_ERRORS = 4
# ...and from a gap that matters.
SHADOW_GAP = 0.02

# Links between sites. Study: `shuffled`.

# The noise of a link's strength has longer tails than χ², by about this factor.
LINK_TAILS = 1.15

# The interval of the model's own fidelity. Study: `coverage`.

# Left alone, the jackknife overstates the distance by 6% at F = 0.995 and by 19% at F = 0.95.
# It is taken to overstate the variance by this share...
JACKKNIFE_EXCESS = 0.03
# ...plus this multiple of the distance, since few shots for each parameter make it worse...
JACKKNIFE_EXCESS_SLOPE = 1.2
# ...and by this share at most.
JACKKNIFE_MOST_EXCESS = 0.2

# Intervals under gate noise. Studies: `gates` and `chips`.

# Refits do not see what a family of local noise leaves out, nor weak Schmidt vectors that run along several
# bonds. This factor on the distance raises the coverage of the upper end from 81% to 98%.
FAMILY_ERROR = 1.25
# Noise that is taken for white can tilt each site by its own rate r, which costs this times r² of F².
TILT_COST = 0.25
# A fault that spoils scattered sites counts as several, which on a heavy-hex patch overstates −ln F² by 3%.
# Scores for the coupled pairs do not mend that, since such a fault spreads over three sites or more.
SCATTERED_FAULTS = 0.04

# The stop rule. Studies: `stopping` and `purity`.

# A loop looks several times before it stops, so each look takes 97.5% in place of 95%: so much more margin.
REPEATED_LOOKS = 1.2
# The shots of a run on a noisy device, over the statistical limit for its parameters.
NOISY_SHOT_RATIO = 2.5

# The blame for lost fidelity. Study: `faults`.

# A site is named from so many standard errors...
BLAME_ERRORS = 3.5
# ...and from this loss of F².
BLAME_LOSS = 0.003
# A rotation of two qubits is looked at from so many standard errors, since there are many to choose from.
ROTATION_ERRORS = 6.0

# The faults of a circuit. Studies: `boards` and `misled`.

# Gates, and sites, usually differ from the typical one by this share of its error...
SOURCE_SPREAD = 0.6
# ...and each fault from an even part of its source's error, by this multiple of that part.
LOPSIDED = 1.0
# A kind of fault differs by this multiple in all gates together, as where dephasing prevails.
KIND_SPREAD = 4.0
# A wire's own errors are expected to be at least this share of a gate's.
SITE_BESIDE_GATE = 0.1
# The chances that a source, and that a single cell, lie in the first tail of their priors...
RARE_SOURCE = 0.05
RARE_CELL = 0.005
# ...and the power of its width by which the chance of each further tail falls.
TAIL_POWER = 1.3
# Over all shots, a typical source is assumed to have had at least so many faults.
LEAST_FAULTS = 1.0
# A gate stands out if it is clearly so many times worse than the median one, and a site likewise.
BAD_GATE = 3.0
BAD_SITE = 3.0
# Another source is alike if its signal has this share of one's χ², less twice so many nats.
ALIKE_SHARE = 0.8
ALIKE_NATS = 2.0
# A rotation is named if it gains so many nats more than the logarithm of the number that could be there.
TURN_NATS = 4.0
# Bursts join the model once far checks fail together by so many standard errors.
BURST_ERRORS = 3.0
# The chance that a chip without crosstalk is given some.
FALSE_CROSSTALK = 0.05
# A cell is unseen if the checks fix its rate no better than this.
UNSEEN_RATE = 0.15
# Settings only bound F² if no number of shots would fix ln F² to this share of itself.
OPEN_SHARE = 0.02

# Fits that end at once, since the target shows them to be hopeless. Study: `chips`.

# No search has found a state with a larger bond.
WIDEST_FIT = 32
# Below this F² a state counts as noisy...
NEARLY_PURE = 0.97
# ...and then its fit takes many minutes from this bond on, with more parameters than this.
WIDE_NOISY_BOND = 16
MOST_NOISY_PARAMETERS = 3200
# Settings that only bound the target's F² fix no state of more sites than this.
LARGE_STATE = 20

# Plans for a target. Study: `boards`.

# A plan reaches its precision at both of these errors of a gate, between which today's devices lie.
ASSUMED_GATE_ERRORS = (0.005, 0.01)
