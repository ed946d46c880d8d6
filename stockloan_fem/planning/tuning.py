"""The constants behind the grading and the error estimate, each with its reason.

They were chosen on the tuning seeds of `benchmarks.accuracy`. After changing one, run the study on the others.
Widths are in a state's stretched coordinate, in which a factor of e in a price is a distance of 1.
A comment that begins with × names what the constant is a multiple of.
"""

from dataclasses import dataclass

# The domain

FEWEST_DEVIATIONS, MOST_DEVIATIONS = 4.0, 8.0  # to the cut-off: where a normal tail is below 1e-4, and below rounding
FIXED_DEVIATIONS = 5.0  # for a fixed discretisation, which has no tolerance to go by
WIDENING, MAX_WIDENINGS = 1.6, 2  # the factor on the deviations when the cut-off is found to matter, and how often
LEAST_ROOM = 3.0  # × the largest point or kink, so that plots and later dates have room even at a low volatility
LEAST_ROOM_BELOW = 1.5  # the same below, if a state has no lower end: points must keep clear of the cut-off's layer
FARTHEST = 1e20  # × the largest point or kink: squares of the states must not overflow
WIDER_BY = 0.5  # × the distance from the points to a cut-off: how far beyond it the mesh goes that measures its error

# Features: the places that need small cells

WIDEST_FEATURE = 0.7  # about ln 2: over a factor of two in a price the value always bends
NARROWEST_KINK, NARROWEST_POINT = 1e-4, 1e-3  # without volatility there is no width to go by
KINK_WIDTH = 0.5  # × the kink's standard deviation on the valuation date, since it is sharper nearer to maturity
PERSISTENT_KINK_WIDTH = 0.25  # × the narrowest feature, where the value has a kink at all times, as on a barrier
ROUGH = 0.99  # a diffusion that vanishes at a side with a lower power than this has an unbounded divergence
NEVER_REACHED = 1.5  # with a higher power than this, the state practically never reaches the side
SINGULAR_SIDE, DEGENERATE_SIDE = 0.05, 0.3  # the widths at a side, for a power below the first and below the second
LEAST_FELLER = 0.25  # with an obstacle or a barrier the second width is multiplied by Feller's ratio, from this up to 1
SINGULAR_SHARE = 0.02  # × the tolerance: the error allowed to the first cell where the value goes as x^α with α < 1
FINEST_AT_ZERO, FINEST_ELSEWHERE = 1e-80, 1e-12  # that cell's least width: against underflow, and against rounding
SINGULAR_START_WIDTH = 0.2  # × a standard deviation by maturity: where paths start under a singular drift
WIDTH_AWAY_FROM_KINKS = 0.2  # × a point's distance from the nearest kink or front, as the value straightens out
LEAST_PECLET, LARGEST_PECLET = 2.0, 300.0  # from which a front gets cells, and up to which the first level resolves it
ADVECTED_PECLET = 60.0  # beyond it characteristics take fewer steps than Galerkin's method, with a less regular error
NARROWEST_FRONT = 0.1  # × a front's final width: the least width that cells are made for
STEADY_SPACING = 1.5  # between a steady state's features
MOST_POINT_FEATURES, MOST_KINK_FEATURES = 12, 24  # beyond these numbers, neighbours share a feature
SAME_MOVES = 1e-3  # × the range that the paths cover: a smaller spread among them counts as none
SHEARED_WIDTHS = 0.3, 0.45  # the least and greatest width at a point, across the rows of a sheared mesh
COLLAPSE = 1e-6  # × a sheared cell's width: what is left of it where the kink meets the side

# Cells

CELL_GROWTH = 0.6  # the largest slope dh/dz of the cell size, around the extra cells on the exercise boundary
WIDEST_CELL = 2.5  # far from every feature cells stop growing, as a polynomial over many decades is unstable
FINEST_CELL = 3e-7  # extra cells stop shrinking here, well above rounding
MOST_POINT_LINES = 40  # lines of nodes that are laid through points
SLIVER = 0.05  # × the narrowest feature: the least distance of such a line from another vertex
WIDEST_LAYER = 0.8  # × the cell at a cut-off: a thinner boundary layer gets a cell of its own
PROBE_DENSITY = 0.7  # of the coarse mesh on which the coefficients are examined

# Time steps

DAMPING_AT_OBSTACLE_STEPS = 4  # implicit steps: oscillations would lift the value off a discontinuous obstacle
MOST_STEPS_FOR_JUMPS = 500  # on the first level; jumps that need more are implicit, and the operator is not split
SLOW_CONTRACTION = 0.95  # of the fixed-point iteration for a steady state's jumps: beyond it they go into the matrix
SINGULAR_DRIFT = 100.0  # × its later size: a drift that starts this large, as an average's does, needs small steps
# a and b in `DatedGrid._step_count`. The second pair is for a run to a tolerance with early exercise, where nearly all
# the error in time arises in the first third of the life.
SINGULAR_STEPS = (1.0, 0.6), (0.6, 3.5)
EARLIEST = 1e-4  # × the life: before this time those steps shrink no further


@dataclass(frozen=True)
class Damping:
    """Implicit steps, as a count and the parts into which each is split. Parts damp more, and err less, than steps."""

    after_dates: tuple[int, int]
    after_the_last_date: tuple[int, int]  # whose oscillations no later date will damp
    at_the_end: int  # parts of the last quarter step. Two would leave the same oscillation in theta on every level


AFTER_DISCONTINUITIES = Damping((1, 4), (3, 3), 8)
# An event that reads the value on a kink spreads the oscillation there everywhere. With one state it may read no more.
BEFORE_MOVES = Damping((2, 3), (1, 4), 2), Damping((1, 4), (1, 4), 2)  # for one state, and for several

# The hierarchy of levels

USUAL_TOLERANCE = 1e-5  # × the problem's scale: the default tolerance, for which the first levels below are sized
STRICTNESS = 0.1, 1e3  # the range of the default tolerance over the given one, within which the first level follows it
SPREADS = 0.1, 4.0  # × WIDEST_FEATURE: the range within which the first state's spread multiplies the strictness
FIRST_STEPS, FEWEST_STEPS, FEWEST_A_PERIOD = 6, 4, 3  # so that most runs end on their third or fourth level
SMOOTH_ORDER, ROUGH_ORDER = 8, 3  # the orders of convergence assumed away from the exercise boundary, and on it
LEAST_REFINEMENT, MOST_DENSER = 1.1, 3.0  # the least ratio of cells between levels, and the most density spent on it
UNIFORM_CELLS = 32, 8  # on the first level, for one state and along each of several


@dataclass(frozen=True)
class RefinementRule:
    """The first level's cells along one state, and their ratios from level to level."""

    density: float  # cells within a feature's width
    ratio: float
    on_boundary: float  # extra cells where the exercise boundary has crossed one standard deviation
    ratio_elsewhere: float  # replaces `ratio` away from that boundary, where the value is smooth
    largest_reduction: tuple[float, float]  # q in `estimate.from_changes`, up to the fourth level and after it


INTERVAL = RefinementRule(1.2, 2.0, 5.0, 1.6, (64, 16))
# With several states, a level with twice the cells and steps would cost eight times as much or more.
UNALIGNED = RefinementRule(1.2, 1.5, 2.5, 1.4, (3, 3))  # a kink runs through the cells, or is advected and stays sharp
ALIGNED = RefinementRule(1.2, 1.5, 4.0, 1.25, (64, 16))  # the first state, with vertices on all its kinks
SMEARED = RefinementRule(1.2, 1.5, 1.7, 1.25, (64, 16))  # the same, if a further diffusion smears its only boundary
BESIDE_BARRIER = RefinementRule(0.6, 1.4, 1.0, 1.3, (3, 3))  # advected, where a barrier cuts off most of the kink
SHEARED = RefinementRule(0.5, 1.5, 1.0, 1.3, (64, 16))  # the second state, if the mesh follows the kink
SMOOTH_STATE = RefinementRule(0.6, 1.4, 1.0, 1.25, (16, 8))  # it diffuses and makes no kink, as a variance or a rate
THREE_STATE_POWER = 2 / 3  # of the ratios from the third level on, so that a level costs as many times more as with two

# Extra cells on the exercise boundary, in units of `RefinementRule.on_boundary`

FAR_BOUNDARY = 0.02  # the weight of a boundary that cannot affect the points, which users will still look at
MOST_EXTRA = 2.0  # in all; a boundary that crosses one standard deviation gets about 1
SMOOTHING = 0.15, 0.2, 0.3, 0.2, 0.15  # over neighbouring nodes, as a coarse level places the boundary only roughly
BESIDE, EXTRA_BESIDE = 0.1, 3.0  # a boundary that ends within 0.1 standard deviations of a point gets 3 a deviation
EXTRA_ON_KINK = 1.5  # in all, where the two obstacles meet on a kink that moves through the cells
EXTRA_ACROSS = 1.0  # along a further state, where the boundary moves by one standard deviation
LONGEST_PATH = 30.0  # years for which a point is followed along the drift

# The error estimate. ρ is the ratio of a change between answers to the change before

MAX_LEVELS = 16
COARSE_LEVELS = 3  # one of these may be too coarse to be solved at all, and is then passed over
ROUNDING = 2e-12  # × (scale + |V|): the rounding error of many steps in double precision
NOISE = 100.0  # × the rounding error: the obstacle solver's own tolerance, below which changes need not shrink
NEIGHBOUR = 0.15  # standard deviations from a point to its neighbours, at which the levels are compared too
FIRST_CHANGE = 3.0  # × the last change, while there are too few levels to measure ρ
SECOND_ORDER_REDUCTION, SMOOTH_REDUCTION = 4.0, 16.0  # the largest credible 1/ρ: at order 2, and after extrapolation
REDUCTION_IN_TIME = 8.0  # the same with an exercise boundary, once only the time is refined; about 6 is usual
TAIL_MARGIN = 2.0, 1.4  # × the geometric tail d ρ/(1 − ρ): on the third level, and on later ones
STALLED = 0.01  # the least 1 − ρ, which also stands for changes that grow
SLOW_RATIO, CHANCE_RATIO = 0.5, 0.6  # ρ at first order, and the largest ρ that is believed of one point on one level
MANY_POINTS = 40  # among more, some change always grows by chance, so ρ is taken from the largest changes
UNRESOLVED = 0.1  # × the solution's largest value: with a larger change the levels have not begun to converge
SURELY_OUTSIDE = 10.0  # × the tolerance: no further level will mend a larger violation of the maximum principle
SAFETY = 2.0  # × an error that is measured by a single comparison
SPLITTING_POWER = 4  # of the correlation: the part of a change in time by which splitting with obstacles may still err
FROZEN_SHARE = 0.6  # × the tolerance: shared by the directions that are refined no further
FAR_FROM_TOLERANCE = 3.0  # × the tolerance: with a smaller estimate the next level is probably the last
DIRECTION_REDUCTION = 10.0  # the largest factor by which one direction's error is expected to shrink in a level
CUT_OFF_CHECKED = 0.1  # × the tolerance: a larger error from the cut-off is measured again on a finer level
CUT_OFF_ALLOWED = 0.5  # × the tolerance: with a larger error from the cut-off the domain is widened
CUT_OFF_DOMINATES = 5.0  # × the other errors: what the cut-off's must exceed for either, while they are too large
COSTLY_LEVEL = 1e6  # unknowns times steps, from which two short solves are cheaper than a long one
COST_RATIO = 3.0, 10.0  # the range of the next level's time over the last's, which is guessed from the last two
