"""The layout of the kernel's arrays. Other files import this as ``at``: ``plan[at.STATES]``.

A diagram reaches the kernel as three arrays:

- the *plan*, integers that give its structure;
- the *values*, floats: its matrices' entries and its stages' parameters;
- the *links*, the addresses of its routines in this process.

A *stage* is one nonlinear map of the flat form, such as a soft-max. A run's *memory* holds all that
changes as it steps. That ends with the *work vector*: the state, the stages' outputs, their inputs,
what they keep between calls, the time, and scratch space. The *stacked matrix* has the rows that
give, from the work vector, the stages' inputs, then dξ/dt, and then the blocks' outputs.
"""

LANES = 16
"""Runs in lockstep: more than one register holds, so that their latencies overlap."""
ROW = 8
"""One run works on so many channels at once. Its vectors have room for a whole number of rows."""
MOST_VALUES_IN_LANES = 20_000
"""A larger diagram runs alone, and its large matrices are also kept in the hybrid format."""

# The plan's header.
STATES = 0  # the number of states
STRIDE = 1  # the room for a state vector
WIDTH = 2  # the number of states and stage outputs, which are the stacked matrix's columns
HEIGHT = 3  # the number of stage inputs, which is also the first row of dξ/dt
CLOCK = 4  # where the time is in the work vector
WORK_SIZE = 5  # the length of the work vector
STAGES = 6  # the number of stages
ROWS, COLUMNS = 7, 8  # where in the plan the stacked matrix has its CSR row starts and columns
JUMPS, JUMP_COUNT = 9, 10  # where in the values the times are at which steps end, and how many
PERIOD_COUNT = 11  # so many stops repeat; their first times, then their periods, precede the jumps
RELATIVE = 12  # where in the plan each state has a flag for a purely relative tolerance; or 0
LIMITS = 13  # where in the values SOURCE_SPACING and ATOL_SHARE are
DYNAMICS = 14  # two entries for the rows of dξ/dt, as INPUT_MATRIX has for a stage's inputs
HEADER = 16  # the header's length

SOURCE_SPACING = 0  # the longest time between two samples of the sources
ATOL_SHARE = 1  # the part of atol that applies

# After the header, the plan has one record for each stage.
NUMBER = 0  # the stage's position among the stages
LINK = 1  # where in the links its routine is, followed by those that the routine calls
FIRST_INPUT, INPUTS = 2, 3  # its rows of the stacked matrix
FIRST_OUTPUT, OUTPUTS = 4, 5  # its outputs in the work vector
LAYOUT, PLAYERS = 6, 7  # where in the plan its players' first channels are listed, and how many
PARAMETERS = 8  # where in the values its parameters are
INPUT_START = 9  # where in the work vector it finds its input
KEPT = 10  # what it keeps between calls begins so far before the clock, and is 0 at first
INPUT_MATRIX = 11
"""Two entries: where its rows are in the plan and in the values, in the format for one run.

The first is negated for one of the `large_formats`.
"""
RECORD = 13  # a record's length

# The links.
CALLBACK = 0  # the `id` of the object that evaluates the Python stages
EXCEPTION = 1  # three words for an exception that it raised
PYTHON = 4  # the routine that calls it
HYBRID = 5  # the routine that multiplies by a large matrix
OBSERVE = 6  # the routine that reads the outputs, if the stacked matrix is not kept as CSR
HISTORY = 7  # the delays' history, while a run steps
SAME_MATRIX = 8  # 1 if runs in lockstep all have the same stacked matrix
FIRST_LINK = 9  # the first stage's routine

# A run's memory begins with these registers.
TIME = 0
STEP = 1  # the length of the next step to try
STATUS = 2
STEPS = 3  # the number of accepted steps
STIFF_STEPS = 4  # the number of those that stability held back
WRITTEN = 5  # the number of output times done
SLOPE_KNOWN = 6  # 1 if the first slope is dξ/dt at the present state
REJECTED = 7  # 1 if the last step was rejected
DUE = 8  # the next output time
OUTPUT_ROW = 9  # the number of the output time that is being written, or −1
STATE = 16  # where the state begins
VECTORS = 18  # the state, the next state and 16 slopes, each STRIDE long, precede the work vector

RUNNING, FINISHED, FAILED, DEFERRED = 0.0, 1.0, 2.0, 3.0
"""The values of STATUS. A deferred run has left its batch, to be run again alone."""

# The settings, which all the runs of a call share.
T_FINAL, RTOL, ATOL = 0, 1, 2
LONGEST = 3  # the longest step
SPACING = 4  # the longest time between two samples of a user's function of time
LEAST_SHARE = 5  # a lower limit on ATOL_SHARE

EXPLICIT_GAP, RADAU_GAP = 0.27, 0.5
"""The widest gap, as a part of a step, between the times that a method's error estimate samples."""

# The history of the true delays has this header, a record for each delay, and then the segments.
DELAYS, CHANNELS, SEGMENTS = 0, 1, 2  # how many there are of each
SINCE, UNTIL = 3, 4  # the ends of the present step
JUMPED = 5  # 1 if an input jumps at its start
SMOOTHING = 6  # by so many derivatives a jump is smoother after each delay
HIGHEST_ORDER = 7  # steps stop for jumps in the derivatives up to this order
FIRST_DELAY = 8  # the header's length

# A delay's record.
LAG = 0  # the time by which it delays
CHANNEL, SIZE = 1, 2  # its first channel in a segment, and its number of channels
PLACE, INPUT = 3, 4  # where its state and its input are in the work vector
CURSOR = 5  # the first segment that it still reads
DELAY = 6  # a record's length

# A segment covers one step. It has these entries, and then TERMS coefficients for each channel.
SEGMENT_START, SEGMENT_LENGTH = 0, 2
JUMP_ORDER = 1  # the order of the derivative that jumps at its start
SEGMENT, TERMS = 3, 10

# The `large_formats`.
PANEL_HEIGHT, SHORTEST_BAND = 4, 16
BLOCKS_AHEAD = 32  # how far ahead a product by square blocks fetches from memory

# The record of one row of a repeated matrix.
FIRST_ROW, ROW_STRIDE, COPIES = 0, 1, 2  # the rows that it stands for
ENTRY_COUNT = 3
ENTRY_COLUMNS = 4  # how far after the record its columns are listed
ENTRY_VALUES = 5  # where its entries are among the floats
LINE = 6  # a record's length

LARGEST_STATE = 1e300
SCORE_RANGE = 4.0
"""An error of 4ε·rtol in one score moves a soft-max by at most rtol.

So a state counts as at most 4ε in the relative tolerance. Otherwise a constant added to all
payoffs would inflate the scores, and loosen the strategies.
"""
SMALL_UNIT = 1e-3
"""If a smaller change of a state than this can decide a choice, atol shrinks in proportion."""
SHARE_OF_LARGE = 0.01
"""However far atol shrinks, a state of size s keeps at least min(this·s, 1) of it."""
RELATIVE_ATOL = 1e-280
"""The absolute tolerance of a state that is to keep its digits however small it gets."""
