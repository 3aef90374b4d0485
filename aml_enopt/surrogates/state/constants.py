"""The constants that tune `aml-state`, each with its reason. Lengths are in the controls' scales.

The priors of the Gaussian process are in `hyperparameters.py`.
"""

import math

# --- Probes ---

# Three probes give the time step more examples than it has linear unknowns, on the usual 20 to 50 rows.
FIRST_PROBES = 3
FIRST_PROBE_SIZE = 0.03
# The last of them is this much shorter, and begins after this share of the controls' times. It shows which
# columns are noise, and when the controls act.
TIMING_PROBE_SIZE = 0.03
TIMING_PROBE_DELAY = 0.5
# Probes that fail are followed by shorter ones.
RETREAT = 0.7
# Up to so many static parameters are each probed at first, as Gauss-Newton needs them all.
MOST_SPANNED = 60
# Those probes, and those of a scenario that joins late, are short, so that they show the gradient alone.
SPANNING_SIZE = 0.01
# A step teaches as much as a probe and may gain too, so probes come only after so many poor ones in a row.
POOR_STEPS_BEFORE_PROBE = 2
# A later probe's length as a share of the last step's: short, so that it shows the gradient alone.
PROBE_SHARE = 0.03
# The prior of a function of time: its correlation length as a share of the horizon, and its rough part.
CORRELATION_LENGTH = 0.25
ROUGH_SHARE = 0.1

# --- Reading the first probes ---

# A smooth column answers a probe that is ten times shorter with under this share of its other answers.
ERRATIC_RESPONSE = 0.2
# Noise below this share of a column's range leaves the column useful.
TOLERABLE_NOISE = 0.02
# A short probe's response is mostly noise if, for its length, it is so many times the others'.
DROWNED_RESPONSE = 2.0
# A response has begun where it grows by this factor from one row to the next.
ONSET_JUMP = 10.0

# --- Coordinates ---

# Up to so many columns are coordinates as they are: the dynamics are simplest in the modeller's variables.
# As many, such as the rates of a field's wells, may be singled out by the cost or a limit.
MOST_SINGLE_COLUMNS = 24
# A column's range is its swing in time plus what a step of this length does to it.
TYPICAL_STEP = 0.1
# Each solve counts alike for the modes, unless its change is less than so many times its noise.
CLEAR_SIGNAL = 30.0
# A column that slept through the first probes, as an overflow does, or that answers a control at once, is
# more often an effect of the states than a cause. It counts by this share, unless the fit finds it useful.
DORMANT_SHARE = 0.03
# A column counts as having this quantile of its field's ranges at least, lest far tails weigh like the rest.
TAIL_QUANTILE = 0.25
# A gap of this factor among the columns' magnitudes is taken for a change of unit.
UNIT_GAP = 10.0
# A column that moves by under this share of its size moves by rounding.
ROUNDING = 1e-12

# --- Features ---

# Earlier rates of change stand in for what is not handed out, such as a wave's velocity. Up to so many
# sensors hide more than a whole field does, and get two such rates in place of one.
FEW_SENSORS = 10
# Running means of each control stand in for hidden states too. Their time constants, as shares of the
# horizon, run from a cumulative sum to a short delay.
MEMORIES = (math.inf, 1 / 4, 1 / 16)
# A control that is finer than the time steps is summed up in this many Legendre moments a step.
MOST_MOMENTS = 4
# One constant linear map that leaves less than this unexplained makes a simulator linear.
LINEAR_RESIDUAL = 1e-3

# --- Robustness ---

# A roll-out is unstable if a random step moves its states so many times faster than any solve did. The
# examples are then taken to be noisy, by these shares of their prior variances in turn.
STEEPEST_ROLL_OUT = 3.0
RIDGES = (0.0, 1e-4, 1e-2)
# An example is an outlier if its squared leave-one-out miss is this many times the median.
OUTLIER_SCORE = 5.0
OUTLIER_PASSES = 3
# So many solves must share a column's extreme to show that it saturates. Two may be the start and its late
# probe, which agree in their first rows anyway.
SATURATED_SOLVES = 3

# --- Rival models ---

# A rival's score is the running mean of its errors' logarithms, with this weight on the latest.
LATEST_WEIGHT = 0.4
# The error is that of the outputs, times this power of the miss of j over the chosen rival's.
COST_EXPONENT = 0.3
# Another takes over once its errors are this many times smaller.
LEAD = 1.25
# Relative errors below the first count alike, and so do those above the second.
ERROR_RANGE = (1e-4, 30.0)
# While direct interpolation leads with an error below this and its steps gain, no time step is fitted.
GOOD_ERROR = 0.1
# Above this error, the states may hold a moving front, and a rival with a moving mode is tried.
FRONT_ERROR = 0.25
# A model that misses the last solve by more than this share of its change vouches for nothing.
CREDIBLE_ERROR = 0.5
# The hyperparameters stay as they are while the time step's error is below this.
SURPRISING_ERROR = 3e-3

# --- Scenarios ---

# With fewer scenarios than this, a first search on some of them saves less than its extra probes cost.
MANY_SCENARIOS = 10
# The optimum of k scenarios misses that of all by about this share of the decrease, over k.
SAMPLING_ERROR = 0.03
# That first search ends when so many controls in a row have gained less than this error.
PATIENCE_ON_FEW = 4
# Each other scenario is then probed until it has this share of the solves that the first ones have.
CATCH_UP_SHARE = 0.4
# Those probes move a control that lies on a bound by this share of the others. It is likely to stay there.
SHARE_AT_BOUNDS = 0.2

# --- Work and memory ---

# The nearest solves are kept: this many beyond the number of controls, within a range and within 1.5 GB.
SPARE_SOLVES = 30
KEPT_SOLVES = (70, 200)
MOST_STORED_NUMBERS = 190_000_000
# The modes come from the nearest solves that fit into this many numbers, 160 MB.
MOST_SNAPSHOT_NUMBERS = 20_000_000
# The slopes of all rows of the limits are kept if they are at most so many numbers.
MOST_LIMIT_SLOPES = 20_000_000
# Conditioning is cubic in the examples. These are the most examples, and the fewest time steps among them:
# for the terms that all steps share, and for the likelihood, which more examples hardly move.
SHARED_EXAMPLES = (1200, 40)
LIKELIHOOD_EXAMPLES = (420, 14)
# Values of the likelihood in each fit. One more solve moves the hyperparameters little.
LIKELIHOOD_EVALUATIONS = 8
# An adaptive solver's rows are resampled to about so many steps.
RESAMPLED_STEPS = 60
# Roll-outs with sampled errors. Eight give a standard deviation to about a quarter.
ERROR_SAMPLES = 8
# The gradient's error is sought among so many random directions.
PROBE_CANDIDATES = 12
# The subproblem ends when its iterations gain less than this share of its gain so far.
SUBPROBLEM_SHARE = 1e-3
