"""The thresholds that choose a route or end a solve.

Work is counted in nanoseconds on a nominal machine, and never timed, so that a solve repeats bit
for bit. A constant that belongs to one formula stands beside that formula.
"""

# --- Budgets and tolerances

EXACT_TOLERANCE, SAMPLED_TOLERANCE = 1e-6, 2e-3
# What ends a solve that was given no budget.
ITERATIONS, SAMPLES, SECONDS = 50_000, 50_000_000, 300.0

# --- What "solved" promises

# The regret that is allowed, in multiples of `tol` times the size of the value.
SAMPLED_REGRET, EXACT_REGRET = 5, 10
# An exact value is never held to a smaller share than this.
LEAST_EXACT_REGRET = 1e-4
# An exact value below this share of the terms that sum to it counts as zero.
ZERO_VALUE = 1e-6
# A sampled value below this share of one draw's standard deviation counts as zero.
ZERO_SAMPLED_VALUE = 1 / 20
# The miss of a sampled constraint that is allowed, in multiples of `tol` times its limit.
SAMPLED_MISS = 10
# Newton's last steps are cheap, and buy the digits that ill-conditioning takes from the answer.
POLISH = 1e-3
# A relative residual that is rounding error.
ROUNDING = 1e-15

# --- Routes of exact models

# Work that nobody notices: 3 ms.
CHEAP = 3e6
# A Newton step up to this cost is taken at once, with no first-order steps before it.
CHEAP_NEWTON = 10 * CHEAP
# From a warm start, a Newton step up to this cost is tried first.
WARM_NEWTON = 100 * CHEAP
# A check on the side, such as a search for a contradiction, may take this plus the work so far.
SIDE_CHECK = 300 * CHEAP
# Beyond these coordinates, or this cost of one step, nothing is factorized.
LARGEST_FOR_NEWTON, DEAREST_NEWTON = 400_000, 3e10
# Merely ordering a sparse matrix costs this for each entry. It is noticed above that many entries.
ORDERING_COST, ORDERING_NOTICED = 100.0, 50_000
# Without a polyhedral T, first-order steps often finish in the work of this many Newton steps.
HEAD_START = 30
# They also go on if their rate promises `tol` within the work of this many, half a usual solve.
NEWTON_STEPS = 7
# The fewest first-order steps of a turn between Newton steps.
SHORTEST_TURN = 200
# Clarabel's factors are sparse. Where this share of the fill is dense blocks, BLAS is quicker.
DENSE_ROWS = 20
# The first margins of successive interior-point attempts, for solutions far larger than the data.
MARGINS = (1.0, 1e6, 1e4, 1e2)
# Clarabel's attempts: whether it gets our scaling, and its static regularization. Its own default,
# the last, stalls where the solution is far larger than the data.
CLARABEL_ATTEMPTS = ((True, 1e-11), (False, 1e-11), (True, 1e-14), (False, 1e-8))
# Below this residual, a leg starts from the best point and not from the latest.
NEAR = 1e-2
# Douglas-Rachford pays where a solve, and the factors, cost at most this many explicit steps.
STEPS_PER_SOLVE, STEPS_PER_FACTORIZATION = 3, 300

# --- The explicit splitting

# Of step times the local Lipschitz constant: what backtracking aims at, and what it accepts.
AIMED_RATIO, LARGEST_RATIO = 0.7, 0.9
INERTIA, RELAXATION = 0.0, 1.0

# --- Sampled models

# Under the default `tol`, no fewer draws end a solve, so that rare events can show themselves.
LEAST_DRAWS = 50_000
# The buffer's first size, and its usual one unless that takes more than these numbers to evaluate.
FIRST_BUFFER, USUAL_BUFFER, USUAL_FLOATS = 512, 16_384, 2_000_000
# A Jacobian from m draws of d coupled entries errs by about the root of d / m.
LEAST_DRAWS_PER_ENTRY, FIRST_DRAWS_PER_ENTRY, DRAWS_PER_ENTRY = 2, 6, 12
# The draws that the buffer should have on the rarer side of a typical kink.
RARER_SIDE = 100
# And from the start, in the tail of every CVaR.
FIRST_TAIL = 40
# The most numbers, and the most draws, that a buffer holds.
MOST_FLOATS, MOST_BUFFER = 80_000_000, 1_048_576
# A simulator's runs cannot be kept, so its buffer is small.
FIRST_SIMULATIONS, MOST_SIMULATIONS = 256, 1024
# Differences take a pass for each entry: at most these entries, reading these numbers in all.
MOST_DIFFERENCED, DIFFERENCE_WORK = 400, 3e9
# A simulator's differences need this budget of draws for each entry.
SIMULATIONS_PER_ENTRY = 2000
# Up to these coordinates, every answer on the way gets its regret.
ALWAYS_ASSESSED = 30
