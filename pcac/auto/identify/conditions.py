"""What the estimator is told of the loop. It is an argument, which the estimator never changes."""

from ..._jit import Struct, Vector

# What a row shows. A validated model does not predict the last two.
RESPONSE = 0  # an experiment is moving the plant; only such a row is learnt from
AT_REST = 1  # there is none, so the row shows only the controller
UNEXPLAINED = 2  # there is a load, or the plant has changed
BLOCKED = 3  # the same, and an input has gone to its limit without bringing the output back


class Conditions(Struct):
    """The loop, as it was after the last sample."""

    asked: Vector  # (p,) how far each output is asked to move
    goal: Vector  # (p,) the set points, from the first outputs
    known_excitation: bool = False  # whether another controller has our set points and test signal
    lowest_level: int = 0  # whose rows each get a reading from every sensor
    slow: int = 0  # a flag for each output that is read rarely, among others that are not
    validated: bool = False  # whether the model is sure of itself, and has held the outputs
    shadow: bool = False  # whether someone else is in charge
    checking: bool = False  # whether a test of the gains alone is under way
    # And these are as `Upset` has them:
    upset: int = RESPONSE
    failing: bool = False
    pinned: int = 0
    off: bool = False
    on_target: int = 0
