"""A scenario in which to try control of a fitted model."""

import numpy as np
import tomli_w

from .dynamics import step_responses
from .fit import Identification

_HEADER = """\
# PCAC.auto on the fitted model, as deviations from an operating point.
# The limits and the set point are a guess from the log: put in your own.
"""


def trial_scenario(found: Identification) -> str:
    """Return its text. It asks for what a third of the inputs' range brings about."""
    model, report, rows = found.linear_model, found.report, found.held_out
    responses, (A, B, C, D) = step_responses(model, report["rows"]), model.state_space()
    reach = np.where(np.ptp(rows["u"], axis=0) > 0, np.ptp(rows["u"], axis=0), 1.0)
    plant = {"type": "state-space", "A": A, "B": B, "C": C, "D": D}
    if model.F.shape[1] == 1 or not (model.F * (1 - np.eye(model.n_outputs))).any():
        # Polynomials are far shorter, with a long dead time.
        A = np.vstack([np.ones(model.n_outputs), np.einsum("iaa->ia", model.F)])
        below = np.repeat(A.T[:, None], model.n_inputs, axis=1)
        plant = {
            "type": "transfer-function",
            "numerator": model.G.transpose(1, 2, 0),
            "denominator": below,
        }
    scenario = {
        "steps": max(600, 6 * len(responses)),
        "plant": {key: np.asarray(value).tolist() for key, value in plant.items()},
        "auto": {},
        "limits": {"u_min": (-reach).tolist(), "u_max": reach.tolist()},
        "references": [{"value": np.nan_to_num(responses[-1] @ reach / 3).tolist()}],
    }
    labels = {"input_labels": report["inputs"], "output_labels": report["outputs"]}
    scenario["plant"] |= labels | {"dt": report["dt"] or 1.0}  # type: ignore[operator]
    return _HEADER + tomli_w.dumps(scenario)
