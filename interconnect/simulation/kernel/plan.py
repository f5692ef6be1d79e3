"""The layout of the kernel's arrays.

The plan holds a diagram's structure as integers, and the values its numbers. The links hold the
addresses of its routines in this process. The memory is all that changes in a run.
"""

LANES = 16
"""Runs in lockstep: more than one register holds, so that their latencies overlap."""
ROW = 8
"""One run works on so many channels at once. Its vectors have room for a whole number of rows."""
MOST_VALUES_IN_LANES = 20_000
"""A larger diagram runs alone, and its large matrices are also kept in the hybrid format."""
PANEL_HEIGHT, SHORTEST_BAND, BLOCKS_AHEAD = 4, 16, 32
FIRST_ROW, ROW_STRIDE, COPIES, ENTRY_COUNT, ENTRY_COLUMNS, ENTRY_VALUES, LINE = range(7)
"""Of the formats in `large_formats`."""

# The plan begins with these sizes and offsets. STRIDE is the room for a state vector, CLOCK the
# place of the time in the work vector, and RELATIVE that of a flag for each state, or 0.
STATES, STRIDE, WIDTH, HEIGHT, CLOCK, WORK_SIZE, STAGES, ROWS, COLUMNS = range(9)
# JUMPS is where in the values the times at which steps end begin. Just before them come the first
# times of the stops that repeat, and then their periods. LIMITS is where the next two are.
JUMPS, JUMP_COUNT, PERIOD_COUNT, RELATIVE, LIMITS, DYNAMICS, HEADER = 9, 10, 11, 12, 13, 14, 16
SOURCE_SPACING, ATOL_SHARE = range(2)
"""The longest time between two samples of the sources, and the part of atol that applies."""
# It goes on with one such record for each stage. GIVEN is where in the work vector the map finds
# its input, and LINK where in the links its routine is, followed by those that this one calls.
NUMBER, LINK, FIRST_INPUT, INPUTS, FIRST_OUTPUT, OUTPUTS, LAYOUT, PLAYERS, PARAMETERS = range(9)
# What a routine keeps between calls begins KEPT entries before the clock, and is 0 at first.
GIVEN, KEPT, INPUT_MATRIX, RECORD = 9, 10, 11, 13
# DYNAMICS and INPUT_MATRIX take two entries each: the offsets, in the plan and in the values, of
# the matrix in the format for one run. The first is negated for a large format.

# The links begin with the `id` of the Python stages' callback, room for an exception that it
# raised, and the routines that call it, that multiply by a large matrix and, if there is no CSR
# matrix, that observe. HISTORY is the address of the delays' history while a run steps.
CALLBACK, EXCEPTION, PYTHON, HYBRID, OBSERVE, HISTORY, FIRST_LINK = 0, 1, 4, 5, 6, 7, 8

# A run's memory is these entries, then its state, the next state, the slopes, and a work vector.
TIME, STEP, STATUS, STEPS, STIFF_STEPS, WRITTEN, SLOPE_KNOWN, REJECTED, DUE = range(9)
"""STIFF_STEPS counts the steps that stability held back, and WRITTEN the output times done."""
STATE, VECTORS = 16, 18
RUNNING, FINISHED, FAILED, DEFERRED = 0.0, 1.0, 2.0, 3.0

# What all the runs of a call share.
T_FINAL, RTOL, ATOL, LONGEST, SPACING, LEAST_SHARE = range(6)
EXPLICIT_GAP, RADAU_GAP = 0.27, 0.5
"""The widest gap, as a part of a step, between the times that a method's error estimate samples."""

# The history begins with these. The present step goes from SINCE to UNTIL, and JUMPED says that
# an input jumps at its start. See `history` for the orders.
DELAYS, CHANNELS, SEGMENTS, SINCE, UNTIL, JUMPED, SMOOTHING, HIGHEST_ORDER, FIRST_DELAY = range(9)
# Each delay has its time, its first channel in a segment and their number, the places of its state
# and its input in the work vector, and the first segment that it still reads.
LAG, CHANNEL, SIZE, PLACE, INPUT, CURSOR, DELAY = range(7)
SEGMENT, TERMS = 3, 10
"""A segment has so many entries, and then so many coefficients for each channel."""

LARGEST_STATE = 1e300
SCORE_RANGE = 4.0
"""An error of 4ε·rtol in one score moves a soft-max by at most rtol.

So a state counts as at most 4ε in the relative tolerance. Otherwise a constant added to all
payoffs would inflate the scores, and loosen the strategies.
"""
SMALL_UNIT = 1e-3
"""If a smaller change of a state than this can decide a choice, atol shrinks in proportion."""
SHARE_OF_LARGE = 0.01
"""It keeps this part for each unit of a state's size, as a large state is in no small unit."""
RELATIVE_ATOL = 1e-280
"""The absolute tolerance of a state that is to keep its digits however small it gets."""
