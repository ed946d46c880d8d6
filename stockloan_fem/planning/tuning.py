"""The constants behind the grading and the error estimate, each with its reason.

They were chosen on the tuning seeds of `benchmarks.accuracy`. After changing one, run the study on the others.
Widths are in a state's stretched coordinate, in which a factor of e in a price is a distance of 1.
"""

from dataclasses import dataclass

# The domain

FEWEST_DEVIATIONS, MOST_DEVIATIONS = 4.0, 8.0  # to the cut-off: where a normal tail is below 1e-4, and below rounding
FIXED_DEVIATIONS = 5.0  # for a fixed discretisation, which has no tolerance to go by
WIDENING, MAX_WIDENINGS = 1.6, 2  # of the deviations, when the cut-off is found to matter
LEAST_ROOM = 3.0  # times the largest point or corner, so that plots and later dates have room however calm the market
LEAST_ROOM_BELOW = 1.5  # and on a state with no lower end, where a point must keep clear of the cut-off's layer
FARTHEST = 1e20  # times the same: squares of the states must not overflow
WIDER_BY = 0.5  # of the distance from the points to a cut-off: how far past it the check of the cut-off goes

# Features: the places that need small cells

WIDEST_FEATURE = 0.7  # by a factor of two a value always bends
NARROWEST_KINK, NARROWEST_POINT = 1e-4, 1e-3  # without volatility there is no width to go by
KINK_WIDTH = 0.5  # in standard deviations at the valuation date: the corner is sharper on the way there
BARRIER_WIDTH = 0.25  # of the narrowest feature: the value has a corner on a barrier at all times
SINGULAR_SIDE, CALM_SIDE = 0.05, 0.3  # where a diffusion vanishes steeply, and where another state's corner stays sharp
ROUGH = 0.99  # a diffusion that vanishes with a lower power than this has no bounded divergence
SINGULAR_SHARE = 0.02  # of the tolerance: what the first cell may cost where the value goes as a small power
FINEST_AT_ZERO, FINEST_ELSEWHERE = 1e-80, 1e-12  # for that cell: against underflow, and against rounding in its ends
NEVER_REACHED = 1.5  # and one with a higher power keeps the state from the side for all practical purposes
FADING = 0.2  # a point's width grows by this part of its distance from every corner, as the value straightens
#: Of a front that gets cells of its own, and the most that they resolve at first.
LEAST_PECLET, LARGEST_PECLET = 2.0, 300.0
#: Beyond it characteristics take fewer steps than Galerkin's method, though their error is less regular.
ADVECTED_PECLET = 60.0
YOUNGEST_FRONT = 0.1  # of its final width: the least that cells are made for
STEADY_SPACING = 1.5  # between a steady state's features
MOST_POINT_FEATURES, MOST_KINK_FEATURES = 12, 24  # beyond these, neighbours share one
SHEARED_ROWS = 0.3, 0.45  # the least and most width around a point, across rows that have little else to resolve
COLLAPSE = 1e-6  # what is left of a sheared row's cells where the kink meets the side

# Cells

CELL_GROWTH = 0.6  # how much larger than its neighbour a cell may be, around added cells
WIDEST_CELL = 2.5  # far from every feature cells stop growing, as a polynomial over many decades is unstable
FINEST_CELL = 3e-7  # added cells stop here, well above rounding
MOST_ROWS, SLIVER = 40, 0.05  # levels of the points that get rows of their own, if this part of a feature's width apart
#: Of the cell at a cut-off from which a state reverts: a thinner boundary layer gets a cell of its own.
WIDEST_LAYER = 0.8
PROBE_DENSITY = 0.7  # of the coarse mesh on which the coefficients are examined

# Implicit steps after each date where an obstacle jumps. Crank–Nicolson's ripples would lift the value off it.
DAMPING_AT_OBSTACLE_STEPS = 4
SLOW_CONTRACTION = 0.95  # of the fixed point for a steady state's jumps: beyond it they go into the matrix
SINGULAR_DRIFT = 100.0  # times its later size: a drift that starts so, as an average's does, needs small steps there


@dataclass(frozen=True)
class Damping:
    """Implicit steps, as a count and the parts into which each is split. Parts damp more, and err less, than steps."""

    after_dates: tuple[int, int]
    after_the_last_date: tuple[int, int]  # whose ripples no later date will damp
    at_the_end: int  # parts of the last quarter step. Two would leave a ripple in theta of one size on every level


AFTER_DISCONTINUITIES = Damping((1, 4), (3, 3), 8)
# An event that reads the value on a kink spreads its ripple everywhere. With one state it may read that place alone.
BEFORE_MOVES = Damping((2, 3), (1, 4), 2), Damping((1, 4), (1, 4), 2)  # for one state, and for several

# The hierarchy of levels

USUAL_TOLERANCE = 1e-5  # of the problem's scale: the default, for which the first levels below are sized
STRICTNESS = 0.1, 1e3  # the range of that over the tolerance, within which the first level follows it
#: Errors grow with the first state's spread, which counts within these multiples of the widest feature.
SPREADS = 0.1, 4.0
FIRST_STEPS, FEWEST_STEPS, FEWEST_A_PERIOD = 6, 4, 3  # so that most runs end on their third or fourth level
SMOOTH_ORDER, ROUGH_ORDER = 8, 3  # the first level's cells grow as these roots of it: away from a boundary, and on one
#: Of a state's cells from level to level, and how far its density is raised for that.
LEAST_REFINEMENT, MOST_DENSER = 1.1, 3.0
UNIFORM_CELLS = 32, 8  # on the first level, for one state and along each of several


@dataclass(frozen=True)
class Pace:
    """The first level's cells along one state, and the factors from level to level."""

    density: float  # within a feature's width
    ratio: float
    on_boundary: float  # where an exercise boundary has crossed one standard deviation
    ratio_elsewhere: float  # away from it, where a smooth value needs fewer new cells
    fastest_fall: tuple[float, float]  # of the change between levels, on the fourth and later; faster is taken for luck


INTERVAL = Pace(1.2, 2.0, 5.0, 1.6, (64, 16))
# With several states, a level with twice the cells and steps would cost eight times as much or more.
CROSSED = Pace(1.2, 1.5, 2.5, 1.4, (3, 3))  # a corner runs through the cells, or stays sharp as the state is advected
COLUMNS = Pace(1.2, 1.5, 4.0, 1.25, (64, 16))  # the first state, with vertices on all its corners
SHEARED_ROW = Pace(0.5, 1.5, 1.0, 1.3, (64, 16))  # the columns follow the kink, so the rows have little to do
FACTOR = Pace(0.6, 1.4, 0.0, 1.35, (16, 8))  # a state that diffuses and makes no corner, as a variance or a rate

# Cells along the exercise boundary

FAR_BOUNDARY = 0.02  # the weight of one that cannot affect the points, which users will still look at
MOST_SHARE = 2.0  # of new cells; a boundary that crosses one standard deviation asks for about 1
SPREADING = 0.15, 0.2, 0.3, 0.2, 0.15  # over neighbouring nodes, as a coarse level places the boundary only roughly
BESIDE, BESIDE_SHARE = 0.1, 3.0  # a boundary that ends so many deviations from a point gets this share a deviation
LONGEST_PATH = 30.0  # years of a point's drift that count

# The error estimate

MAX_LEVELS = 16
COARSE_LEVELS = 3  # one of these may be too coarse to be solved at all, and is then passed over
ROUNDING = 2e-12  # of the scale plus the value: what many steps leave in double precision
NEIGHBOUR = 0.15  # of a standard deviation: an error may cross zero at a point, but not that far to each side too
FIRST_CHANGE = 3.0  # times the only change so far, which says nothing of how fast they fall
PLAIN_FALL, SMOOTH_FALL = 4.0, 16.0  # the fastest credible fall of the change: at second order, and after extrapolation
SLOW_MARGIN = 2.0, 1.4  # on the sum of the changes to come, were they to fall as the last did: at first, and later
STALLED = 0.01  # changes that fall by less than this, or grow, are taken to go on for its inverse in levels
SLOW_FALL, FALL_BY_CHANCE = 0.5, 0.6  # ratios of changes: that of first order, and the most that one level alone shows
NOISE = 100.0  # times the rounding: the obstacle solver's own tolerance, below which changes need not fall
UNRESOLVED = 0.1  # of the solution's largest value: with a larger change the levels have not begun to converge
SURELY_OUTSIDE = 10.0  # tolerances beyond what the data allow, which no further level will mend if the last ones agree
SAFETY = 2.0  # on what a single comparison shows
SETTLED = 0.6  # of the tolerance: shared by the errors that are left as they are, while other directions are refined
FAR_TO_GO = 3.0  # times the tolerance: with a smaller estimate the next level is probably the last
WORTH_PROBING = 10.0  # an error that was larger than this times its share will not have settled a level later
LEFT_IN_TIME, LEFT_IN_SPACE = 0.5, 1.0  # of the last change in one direction: what is left if it falls by 3, or by 2
MANY_POINTS = 40  # among more, some change always grows by chance, so the rate of fall is taken from the largest
CUT_OFF_CHECKED = 0.1  # of the tolerance: above this its effect is measured again on a finer level
CUT_OFF_ALLOWED = 0.5  # and above this the domain is widened
CUT_OFF_DOMINATES = 5.0  # times the other errors, for that to be done before they are small
COST_RATIO = 3.0, 10.0  # the range within which the next level's time is guessed, from that of the last two
