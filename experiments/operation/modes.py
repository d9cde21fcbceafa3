"""The states of an operation, and what leads from one to another, as docs/operating.md has it."""

from enum import Enum


class State(Enum):
    """What pcac writes. The value is the mode that the page and the record give."""

    WATCHING = "manual", "nothing"
    TESTING = "test", "the bias"
    HOLDING = "manual", "the operator's inputs"
    AUTOMATIC = "automatic", "the controller's inputs"
    BESIDE = "automatic", "the bias"
    STOPPED = "stopped", "the safe input"

    @property
    def mode(self) -> str:
        """Its name for users."""
        return self.value[0]

    @property
    def drives(self) -> bool:
        """Whether the controller or the operator supplies the inputs."""
        return self in (State.HOLDING, State.AUTOMATIC)

    @property
    def tests(self) -> bool:
        """Whether the plant's own controller is in charge, and gets any test signal."""
        return self in (State.TESTING, State.BESIDE)


MODES = ("manual", "test", "automatic", "stopped")
_W, _T, _H, _A, _B, _S = State
# For each event, the next state from each of the above, in their order; None if it is refused.
_TABLE = {
    "manual": (_W, _W, _H, _W, _W, _W),
    "test": (_T, _T, None, _T, _T, _T),
    "automatic": (_A, _A, _A, _A, _B, _A),
    "stopped": (_S, _S, _S, _S, _S, _S),
    "input": (_H, None, _H, None, None, None),
    "release": (_W, None, _W, None, None, None),
    "take_over": (_W, _T, _H, _A, _A, _S),
    "hand_back": (_W, _T, _H, _B, _B, _S),
    "fault": (_W, _W, _S, _S, _W, _S),
    "restart": (_W, _W, _W, _W, _W, _S),
}
_REFUSALS = {
    "test": "mode cannot be test while pcac writes the inputs; stop writing first",
    "input": "input can be set in manual only; go to manual first",
    "release": "writing can be ended in manual only; go to manual first",
}


def after(state: State, event: str, wired: bool) -> State:
    """Return the next state, or raise `ValueError`. Only a wired plant can be left to itself."""
    if not wired and event in ("test", "release"):
        raise ValueError("this plant has no controller of its own, so pcac must supply its inputs")
    if (following := _TABLE[event][list(State).index(state)]) is None:
        raise ValueError(_REFUSALS[event])
    if following is State.WATCHING and not wired:
        return State.STOPPED if event == "restart" else State.HOLDING
    return following
