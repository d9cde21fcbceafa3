"""Things to control. A plant is anything with `n_inputs`, `n_outputs`, `dt` and `step`."""

from .fmu import FMUPlant
from .gym import GymPlant
from .lab import HeaterLab
from .linear import LinearPlant
from .nonlinear import CSTR, ConicalTank, Neutralization, ODEPlant, QuadrupleTank
from .protocol import Plant, load_plant
from .truss import Truss
from .wire.base import WiredPlant
from .wire.modbus import ModbusPlant
from .wire.mqtt import MQTTPlant
from .wire.opcua import OPCUAPlant
from .wire.serial_line import SerialPlant
from .wrappers import DeadTime, Switching

__all__ = [
    "CSTR",
    "ConicalTank",
    "DeadTime",
    "FMUPlant",
    "GymPlant",
    "HeaterLab",
    "LinearPlant",
    "MQTTPlant",
    "ModbusPlant",
    "Neutralization",
    "ODEPlant",
    "OPCUAPlant",
    "Plant",
    "QuadrupleTank",
    "SerialPlant",
    "Switching",
    "Truss",
    "WiredPlant",
    "load_plant",
]
