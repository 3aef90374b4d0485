"""The constants that tune the trust-region loop, each with its reason. Lengths are in scales."""

# --- The radius ---

# Bounds on ρ, the actual over the predicted reduction, as in Nocedal and Wright (2006, algorithm 4.1).
POOR_RATIO = 0.2
GOOD_RATIO = 0.7
# A model whose ρ is this close to 1 is as good as exact, as on a linear problem, and may leap.
EXACT_RATIO = 0.02
LEAP = 8.0
GROWTH = 2.0
# Gentler than the usual quarter, because the model learns from a poor step too.
SHRINKAGE = 0.6
# A model gone wrong may take a tiny step, which says little about the radius. Count at least this share.
SHORTEST_STEP = 0.25
# Shorter steps are lost in rounding.
SMALLEST_RADIUS = 1e-14
# About the length of a poll, which has just shown that steps of this size gain.
RADIUS_AFTER_POLL = 3e-3
# Spare workers try the model's minimisers in boxes of so many lengths of the step.
OTHER_RADII = (0.4, 2.5)

# --- The model's error ---

# So many standard deviations, of the noise or of the model's error, are taken to explain a miss.
DEVIATIONS = 3.0
# The error at this share of a step is due to the gradient alone.
SHORT_SHARE = 0.05
# A step that has left the data is halved so often at most.
MOST_HALVINGS = 4

# --- Spot checks ---

# With this confidence, the decrease that a model overlooks is at most this multiple of the estimate.
CONFIDENCE = 0.99
SAFETY_FACTOR = 10.0
# A check of a smooth j stays this near, so that it tests the gradient and not the curvature.
LONGEST_CHECK = 0.03
# The best of many noisy values is biased low. A check must rise so many σ above it, for each control.
CHECK_ABOVE_NOISE = 6.0
LONGEST_CHECK_IN_NOISE = 0.5

# --- Stopping ---

# A decrease below so many standard deviations cannot be told from the noise.
NOISE_LEVELS = 2.0
# The same, once the steps have stopped gaining, up to this share of the decrease so far.
NOISE_LEVELS_AT_STANDSTILL = 10.0
MOST_HIDDEN = 1e-2
# If j is zero at a start that is optimal, this share of its variation is negligible.
NEGLIGIBLE_AT_ZERO = 1e-24
# The confirmations begin anew when the estimate or the gain exceeds this multiple of what is negligible.
RELAPSE = 3.0
# The leading digits of j are settled when what remains is within so many tolerances of j itself.
SETTLED = 100.0
# Until then, or under noise, a success is watched for this share of the solves that led to it.
LONG_WATCH = 0.4
# A search is stuck after so many iterations without a solve.
MOST_IDLE_ITERATIONS = 30
# The limits cannot be met if so many steps in a row, inside the box, expect to mend under this share.
FUTILE_STEPS = 5
LEAST_MENDED = 1e-3

# --- Handing over ---

# A model is given up when so many of so many steps were poor.
TOO_MANY_POOR_STEPS = 12
JUDGED_STEPS = 14
# A method that sees only j needs hundreds of solves. That pays if this share of the decrease is left.
WORTH_HANDING_OVER = 1e-4

# --- Noise ---

# Noise is of no account below this share of a step's miss, or below the second share of a change of j.
HARMLESS_SHARE = 0.1
SMOOTH_SHARE = 1e-7
# A test for noise allows for a slope so many times steeper at the centre than on the way to another solve.
STEEPER = 100.0
# The noise is measured with so many solves, at this spacing as a share of that way.
NOISE_SOLVES = 5
NOISE_SPACING = 1e-5
# An adaptive solver is smooth between small jumps. They are sought at a spacing that spans the way.
JUMP_SPACING = 0.18
# Rounding, like most numerical error, shrinks with j. Measure again when j has fallen by this factor.
NOISE_OUTDATED = 4.0
# A poor step suggests noise if it changes j by under this share of the change so far.
SMALL_CHANGE = 1e-3
# One that misses by under so many times what the tolerance allows suggests stairs, which bar a success.
NEAR_THE_END = 100.0
# So many poor steps in a row suggest noise again: an adaptive solver may be smooth at first.
POOR_STEPS_OF_NOISE = 5

# --- Failures and limits ---

# A rise of so many times all the change so far is a failure.
BLOWN_UP = 1e8
# Before any change is known, so is one of so many times j itself. A wrong scale can cause less than that.
BLOWN_UP_AT_FIRST = 1e24
# After a step that broke the limits against the model's word, the next aims inside by this share of that.
BACK_OFF = 0.5
