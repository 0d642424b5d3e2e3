"""The work array that the step kernels and the driver share: blocks of lanes, with a row per quantity."""

NOW = 0  # time since the start
PROPOSED = 1  # the step size to try next; negative if the rates must first be refreshed
TARGET = 2  # the next stop; no step passes it
SIGNAL = 3  # what the last step came to, below
DOUBT = 4  # how many recent steps suited the other method
STEPS_LEFT = 5
START = 6  # the clock time at NOW = 0
SPAN = 7  # the last stop
RTOL = 8
FLOOR = 9
MOST_DOUBTS = 10  # before the other method takes over
VARIABLES = 11  # the first of three groups (values, rates, largest sizes so far); the constants follow

# Signals. From BLOWN_UP on they are failures.
RUNNING = 0
ARRIVED = 1
SWITCH_METHOD = 2
BLOWN_UP = 3
UNDEFINED = 4
STALLED = 5
OUT_OF_STEPS = 6
