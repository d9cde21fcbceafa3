"""HeaterLab with the real ``tclab.TCLab`` class, on a mock of its serial port."""

from types import SimpleNamespace

import numpy as np
import pytest
import tclab.tclab

import experiments
import plants


class Port:
    def __init__(self, port, **_):
        self.name, self.replies, self.heaters, self.lost = port, [], {"Q1": 0.0, "Q2": 0.0}, 0
        Port.last = self

    def write(self, data):
        command, _, value = data.decode().strip().partition(" ")
        if command in self.heaters:
            self.heaters[command] = float(value)
        self.replies += [] if self.lost else [f"{self.heaters.get(command, 21)}\r\n".encode()]
        self.lost = max(self.lost - 1, 0)

    def readline(self):
        return self.replies.pop(0) if self.replies else b""

    flush = close = isOpen = lambda self: True


@pytest.fixture(autouse=True)
def _ports(monkeypatch):
    found = [(name, "", "USB VID:PID=2341:8036") for name in ("COM10", "COM1")]
    monkeypatch.setattr(tclab.tclab, "serial", SimpleNamespace(Serial=Port))
    monkeypatch.setattr(tclab.tclab, "time", SimpleNamespace(sleep=lambda seconds: None))
    monkeypatch.setattr(tclab.tclab, "list_ports", SimpleNamespace(comports=lambda: found))


def test_the_very_port_is_opened_and_a_lost_reply_is_a_dropped_sample():
    with pytest.raises(ValueError, match="one of the serial ports"):
        plants.HeaterLab(port="COM")
    lab = plants.HeaterLab(port="COM1")
    Port.last.lost = 1
    assert np.isnan(lab.step([30, 40])).all() and Port.last.heaters == {"Q1": 30, "Q2": 40}
    assert lab.step([30, 40]).tolist() == [21, 21] and Port.last.name == "COM1"
    lab.close()


def test_both_heaters_go_off_when_the_replies_stop():
    def fall_silent(done, total):
        Port.last.lost = 1000 * (done >= 10)

    changes = {"plant.port": "COM1", "plant.dt": 0.001, "steps": 40, "safe_input": 20}
    with pytest.warns(UserWarning, match="did not confirm"):
        result = experiments.run("heater-lab", changes, realtime=True, progress=fall_silent)
    assert "has not answered" in result.summary["message"] and len(result.y) == 14
    assert not any(Port.last.heaters.values())
    plants.HeaterLab(port="COM1").close()
