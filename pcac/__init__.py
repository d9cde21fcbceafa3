"""Predictive cost adaptive control: learn a plant online and control it within its limits."""

from typing import TYPE_CHECKING

import lazy_loader

from . import checks, files
from .auto._reports import Tuning
from .controller import PCAC, StepInfo
from .estimation.batch import batch_least_squares
from .estimation.forgetting import (
    ConstantForgetting,
    DirectionalForgetting,
    ExponentialResetting,
    FTest,
    RandomWalk,
    RMSRatio,
)
from .estimation.recursive import ColumnRLS, Estimator, MatrixRLS, SqrtRLS, VecRLS
from .excitation import Probe
from .identification.features import Polynomial
from .identification.identifier import Identifier
from .identification.model import ARMAModel
from .identification.regressor import Regressor
from .identification.schedule import Schedule
from .identification.scheduled_model import ScheduledModel
from .identification.selection import OrderSelector
from .margins import Margins
from .mpc._dense import QuadraticProgram
from .mpc.binding import Binding
from .mpc.cost import Cost
from .mpc.limits import Limits
from .mpc.mpc import MPC, Plan
from .pid import PID
from .pid_settings import tune_pid
from .recorder import Recorder
from .sensors import Sensors

if TYPE_CHECKING:
    from .codegen import generate_c, generate_fmu

__version__ = "0.1.0"

__all__ = [
    "MPC",
    "PCAC",
    "PID",
    "ARMAModel",
    "Binding",
    "ColumnRLS",
    "ConstantForgetting",
    "Cost",
    "DirectionalForgetting",
    "Estimator",
    "ExponentialResetting",
    "FTest",
    "Identifier",
    "Limits",
    "Margins",
    "MatrixRLS",
    "OrderSelector",
    "Plan",
    "Polynomial",
    "Probe",
    "QuadraticProgram",
    "RMSRatio",
    "RandomWalk",
    "Recorder",
    "Regressor",
    "Schedule",
    "ScheduledModel",
    "Sensors",
    "SqrtRLS",
    "StepInfo",
    "Tuning",
    "VecRLS",
    "batch_least_squares",
    "checks",
    "files",
    "generate_c",
    "generate_fmu",
    "tune_pid",
]

# Most programs never need the C generator.
__getattr__ = lazy_loader.attach(__name__, [], {"codegen": ["generate_c", "generate_fmu"]})[0]
