"""What the parts of `PCAC.auto` tell each other. Each event is one bit of an integer.

A part reports events by returning them, and `announce` passes them to each part's `react`.
"""

# These may change the mode. Of those that have an entry in the table, the first counts.
FALSE_START = 1 << 0  # the first readings were absurd, or it is handed the plant unready
CONTRADICTION = 1 << 1  # an unvalidated model goes against the signs that the user gave
SHADOW_READY = 1 << 2  # it has mostly watched someone else, and knows the plant
SHADOW_SUSPECT = 1 << 3  # the same, but the plant has not behaved as the model says
SHADOW_UNREADY = 1 << 4  # the same, and it does not know the plant
NOTHING_SEEN = 1 << 5  # no output is seen to respond
RESPONSE_SEEN = 1 << 6
NEW_MODEL = 1 << 7  # one that was fitted to newer rows has taken over
LASTING_ERROR = 1 << 8  # an error, or an input at its limit, stays unexplained
SWINGING = 1 << 9  # the loop has oscillated of late
CONVERGED = 1 << 10  # every input's effect is known, or probing has done what it can
CHECK_DUE = 1 << 11  # the gains may have drifted, and all is quiet
CHECK_OVER = 1 << 12

# These concern single parts.
LEFT_TRACKING = 1 << 13
CHECK_TOGGLED = 1 << 14  # a check has begun or ended, in a loop that goes on tracking
MODEL_TRUSTED = 1 << 15  # it is tracking on a model that is under no suspicion
MODEL_UNTRIED = 1 << 16  # the model in use is not the one that has held the outputs
MODEL_MENDED = 1 << 17  # it now explains the errors of an upset
BLOCK_ENDED = 1 << 18  # the outputs are back, after an input was blocked
OSCILLATION = 1 << 19  # one has just been found
MISFIT = 1 << 20  # the last rows have shown the model to be wrong
TAKEOVER = 1 << 21  # the next input is pcac's, after a fallback's
NEW_EPISODE = 1 << 22
NEW_TONE = 1 << 23  # the errors hold one that the model does not know
DISPLACED = 1 << 24  # the plant has moved during a gap in the readings
