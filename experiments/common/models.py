"""Model files of either kind."""

import pcac
from pcac.files import PathLike, kind_of_archive

Model = pcac.ARMAModel | pcac.ScheduledModel
MODEL, REPORT = "model.pcac", "fit.json"  # in the folder of a fit
SAMPLES, TRIAL = "samples.npz", "control.toml"  # beside a fitted model: its log, and a scenario


def load_model(path: PathLike) -> Model:
    """Read a linear or a scheduled model."""
    scheduled = kind_of_archive(path) == "scheduled model"
    return (pcac.ScheduledModel if scheduled else pcac.ARMAModel).load(path)
